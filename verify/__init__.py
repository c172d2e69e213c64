"""Measurements of a controller in its loop, and the verdict on them."""
