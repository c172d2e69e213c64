"""The stepping loop in C, and the Python that sets it up."""
