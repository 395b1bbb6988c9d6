"""Files in and out: one module for each format, and `formats` to choose between them."""
