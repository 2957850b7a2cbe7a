"""Where to look for attractors and cycles: the scale of each stage, and the equilibria."""
