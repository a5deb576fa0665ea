"""The full-screen application. It runs the same commands, through the same interpreter, as scripts do."""
