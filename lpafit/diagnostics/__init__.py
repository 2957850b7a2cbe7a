"""Residual tests, screening, validation and simulation checks."""
