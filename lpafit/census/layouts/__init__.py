"""The shapes that a table may have, each recognised and turned into a row a census."""
