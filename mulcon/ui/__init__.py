"""Front ends: the command line, the prompt, the terminal application and the web server."""
