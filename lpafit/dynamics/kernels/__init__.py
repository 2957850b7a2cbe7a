"""The compiled loops under the verbs of `dynamics`; they know arrays only."""
