"""Choosing among the methods, by a whole check of each."""
