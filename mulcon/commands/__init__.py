"""The command language: text in, results out. Knows nothing of terminals."""
