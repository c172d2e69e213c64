"""A time-invariant block in floating point."""
