"""What the library and the commands give: numbers with their warnings, tables and figures."""
