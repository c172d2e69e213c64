"""Number formats: how a model is realised in each, how it rounds, and how its sums are written."""
