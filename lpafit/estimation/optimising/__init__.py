"""Optima, their precision and their profiles, for any `Objective`."""
