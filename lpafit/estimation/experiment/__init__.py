"""What the table says was done: settings, noise groups and treatments."""
