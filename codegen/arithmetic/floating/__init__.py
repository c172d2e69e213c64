"""Floating-point sums, and an estimate of their rounding error."""
