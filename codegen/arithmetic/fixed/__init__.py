"""Fixed-point realisations, scaled so that nothing overflows."""
