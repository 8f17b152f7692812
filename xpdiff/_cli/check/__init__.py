"""`xpdiff check`: an array library against NumPy."""
