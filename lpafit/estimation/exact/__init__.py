"""The likelihood of exact counts, in which a transition joins two of them."""
