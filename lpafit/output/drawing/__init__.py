"""The functions of `lpafit.plots`."""
