"""A whole study in one call: finding its cases, running them, and keeping what is finished."""
