"""Pure array functions. Nothing here knows of names, files or error messages."""
