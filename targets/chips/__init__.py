"""The chips that zedloop knows, each described by a data file."""
