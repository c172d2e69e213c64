"""The ways to run a controller's C: on the host, isolated, emulated or on a board."""
