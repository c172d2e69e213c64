"""The discretisation methods. `methods.py` lists them all."""
