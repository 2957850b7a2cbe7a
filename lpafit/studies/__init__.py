"""Many fits at once: choosing a model, surveying many series, and planning an experiment."""
