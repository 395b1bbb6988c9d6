"""Several coils: their noise, their number and their maps."""
