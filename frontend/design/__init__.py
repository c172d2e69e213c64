"""A design's keys, read and resolved into the types that the pipeline works on."""
