"""From files and datasets to a tidy table, and from there to transitions."""
