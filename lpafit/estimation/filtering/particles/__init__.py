"""The exact likelihood by particles, and what it does to a fit."""
