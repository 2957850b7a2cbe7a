"""Draws from the bootstrap and from MCMC, their classification, and forecasts."""
