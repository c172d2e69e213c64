"""Decompositions, Gramians, Riccati equations and scaling."""
