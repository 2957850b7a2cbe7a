"""`mcmc`, the density that it samples, and its walkers."""
