"""Anti-windup gains, and the state for a bumpless start."""
