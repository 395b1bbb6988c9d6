"""Repeats of one measurement: gathered, screened slice by slice, and pooled into one scan."""
