"""Counts with error, gaps and hidden stages: state-space fits behind the seam."""
