"""Stability, margins and advice on the sample time, all without running any code."""
