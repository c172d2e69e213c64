"""Linear models: state space, zero-pole, frequency response and LFR."""
