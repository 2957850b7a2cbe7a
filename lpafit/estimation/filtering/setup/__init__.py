"""A census and its options, laid out as a state-space model."""
