"""The compiled losses of exact counts, and their solver."""
