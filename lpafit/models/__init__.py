"""Models as equations, noise scales, systems and the built-in model files."""
