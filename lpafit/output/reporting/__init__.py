"""The report: the whole analysis of one census, on one page."""
