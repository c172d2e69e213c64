"""Gain-scheduled models as linear fractional representations (LFRs)."""
