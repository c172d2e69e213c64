"""The discretisation of gain-scheduled models."""
