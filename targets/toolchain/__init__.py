"""Compilers, the build cache, and the ELF files that they produce."""
