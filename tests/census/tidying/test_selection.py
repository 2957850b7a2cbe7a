import datetime

import numpy as np
import pytest

from lpafit import read_census

TEXT = "species,plot,Year,N,dose\n" + "".join(
    f'{name if year == 2000 else ""},{plot},{year},{10 * plot + year - 2000},"0,{plot}"\n'
    for plot, name in enumerate(["tern", "gull", "skua"], 1)
    for year in range(2000, 2003)
)


@pytest.mark.parametrize(
    ("select", "counts"),
    [
        ({"species": "tern"}, [10, 11, 12]),
        ({"Species": "GULL"}, [20, 21, 22]),
        ({"species": ["tern", "skua"]}, [10, 11, 12, 30, 31, 32]),
        ({"species": ("tern", "skua")}, [10, 11, 12, 30, 31, 32]),
        ({"species": "tern,skua"}, [10, 11, 12, 30, 31, 32]),
        ({"plot": 2.0}, [20, 21, 22]),
        ({"plot": np.array([1, 3])}, [10, 11, 12, 30, 31, 32]),
        ({"plot": (1, 3), "year": (2001, None)}, [11, 12, 21, 22, 31, 32]),
        ({"plot": "1", "year": ":2001"}, [10, 11]),
        ({"culture": "3", "time": "2001:2002"}, [31, 32]),
        ({"dose": 0.2}, [20, 21, 22]),
    ],
)
def test_values_lists_and_ranges(read, select, counts):
    census = read(TEXT, "ricker", select=select)
    assert census.table["N"].tolist() == counts and "Selected by" in " ".join(census.reading)


@pytest.mark.parametrize(
    ("select", "said"),
    [
        ({"species": "trn"}, "Did you mean 'tern'"),
        ({"species": ["tern", "auk"]}, "has no 'auk'"),
        ({"spices": "tern"}, "Did you mean 'species'"),
        ({"year": (2002, 2000)}, "It runs from 2000 to 2002"),
        ({"species": (1, 2)}, "a range needs numbers or dates"),
        ({"species": []}, "a value, a list"),
        ({"species": None}, "a value, a list"),
        ({"year": slice(1, 2)}, "a value, a list"),
        ({"year": range(10**12)}, "at most 10,000"),
        ("tern", "must map columns to values"),
    ],
)
def test_mistakes(refusal, select, said):
    assert said in refusal(TEXT, "ricker", select=select)


def test_faults_in_other_series_do_not_matter(read):
    text = TEXT + "auk,4,2000,-1,\nauk,4,2000,many,\n"
    assert len(read(text, "ricker", select={"plot": 1}).table) == 3


@pytest.mark.parametrize("column", ["date", "time"])
@pytest.mark.parametrize(
    "wanted",
    [2024, "2024-01:2024-02", (datetime.date(2024, 1, 1), None), ["2024-01-15", "2024-02-15"]],
)
def test_dates(read, column, wanted):
    text = "date,N\n15/12/2023,1\n15/01/2024,2\n15/02/2024,3\n"
    assert read(text, "ricker", select={column: wanted}).table["N"].tolist() == [2, 3]


def test_a_tidy_table_is_selected_by_the_files_own_words(read):
    tidy = read(TEXT, "ricker").table
    found = read_census(tidy, "ricker", select={"plot": 2, "year": (2001, 2002)})
    assert found["N"].tolist() == [21, 22]


def test_a_culture_of_the_wide_layout(read):
    census = read("year,A,B\n1,1,3\n2,2,4\n", "ricker", select={"culture": "B"})
    assert census.table["N"].tolist() == [3, 4]


def test_selected_series_are_cultures_and_other_counts_are_not(read):
    text = "MainID,Population,raw,step\n" + "".join(
        f"{series},{series + step / 10},{step + 1},{step}\n"
        for series in (3, 7, 9)
        for step in range(3)
    )
    for wanted, cultures in ((3, ["1"]), ([3, 7], ["3", "7"])):
        census = read(text, "ricker", columns={"N": "raw"}, select={"MainID": wanted})
        assert census.table["culture"].unique().tolist() == cultures
