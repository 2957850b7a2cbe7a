"""Simulation, Lyapunov exponents, attractors, cycles, basins and bifurcations."""
