"""Verbs that weigh fits: `profile`, `lr_test` and `compare`."""
