"""Discretisation and order reduction, judged by the closed loop."""
