"""A gain-scheduled block, given as a discrete LFR, in floating point."""
