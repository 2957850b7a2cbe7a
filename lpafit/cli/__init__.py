"""The commands, a thin file each. Numerical libraries are imported inside functions only."""
