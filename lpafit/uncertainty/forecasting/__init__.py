"""`forecast`, where its paths start, and what is kept of them."""
