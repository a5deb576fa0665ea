"""From text to a command's form and arguments."""
