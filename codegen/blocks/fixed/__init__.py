"""A time-invariant block in fixed point."""
