"""Loewner discretisation: a stable fit to the frequency response behind the hold."""
