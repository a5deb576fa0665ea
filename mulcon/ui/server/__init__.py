"""`mulcon serve`: the application in a browser, with a process and a directory for each visitor."""
