"""Turning an earlier scan into something that a method can use."""
