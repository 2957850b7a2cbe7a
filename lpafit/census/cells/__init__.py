"""What one cell holds: a name, a number or a date."""
