"""The design of an experiment, the estimators, fits, profiles and comparisons."""
