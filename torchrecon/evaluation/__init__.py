"""Scores and pictures of a reconstruction."""
