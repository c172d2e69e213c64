"""Emulated chips, which run a firmware's machine code and count what a step costs."""
