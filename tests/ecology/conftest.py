import pytest


@pytest.fixture(scope="session")
def values():
    """A Demography's estimates, or another column, by quantity; for one treatment."""

    def read(found, column="estimate"):
        return found.table.set_index("quantity")[column]

    return read


@pytest.fixture(scope="session")
def said():
    """Whether a result's notes hold some words."""
    return lambda found, words: any(words in note for note in found.notes)
