"""How the long run changes with parameters: sweeps, points and curves."""
