"""The published figures that `lpafit reproduce` recomputes."""
