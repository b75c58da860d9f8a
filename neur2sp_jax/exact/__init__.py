"""True costs and proved bounds: the oracle, evaluation, the extensive form and L-shaped cuts."""
