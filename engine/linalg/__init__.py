"""Linear algebra on plain matrices, beneath the models: decompositions, Gramians and scaling."""
