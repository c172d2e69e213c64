"""Gain-scheduled models as linear fractional representations, and their discretisation."""
