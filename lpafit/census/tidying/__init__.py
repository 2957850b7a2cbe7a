"""From a table with headings to a tidy census; `tidy.py` gives the steps in order."""
