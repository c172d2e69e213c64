"""From a discrete diagram to realisations, to IR, to C. Nothing is run here."""
