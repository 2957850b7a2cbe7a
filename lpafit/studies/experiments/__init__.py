"""The simulated experiments of a plan: what is true in them, and each trial."""
