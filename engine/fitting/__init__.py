"""Rational models fitted to frequency responses."""
