"""Lyapunov exponents, of the skeleton and under noise."""
