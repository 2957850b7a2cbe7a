"""What a fitted model says about the population, with the uncertainty carried through."""
