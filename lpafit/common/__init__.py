"""Errors, argument checks, text tables and safe writes; knows nothing of populations."""
