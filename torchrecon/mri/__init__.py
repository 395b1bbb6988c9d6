"""Scans, images, and the way from one to the other. Importing this package loads no torch."""
