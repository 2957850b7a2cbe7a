import contextlib
import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings, strategies as st

from lpafit import LpafitError
from lpafit.census.reader import as_census
from lpafit.census.writing import census_text

NAMES = st.sampled_from(["1", "2", "10", "a b", "é", "x,y", 'say "x"', "=1+1", "-2", "NA", "対照"])
COUNTS = st.one_of(
    st.integers(0, 10**7).map(float),
    st.integers(0, 10**8).map(lambda n: n / 100),
    st.just(np.nan),
)


@st.composite
def censuses(draw, names=NAMES):
    rows = [
        (name, 2.0 * time, draw(st.integers(0, 999)), draw(COUNTS), draw(COUNTS))
        for name in draw(st.lists(names, min_size=1, max_size=3, unique=True))
        for time in draw(st.lists(st.integers(0, 30), min_size=2, max_size=5, unique=True))
    ]
    return pd.DataFrame(rows, columns=["culture", "time", "L", "P", "A"])


def contents(table):
    return sorted(table[["culture", "time", "L", "P", "A"]].fillna(-1).to_numpy().tolist())


@settings(max_examples=100)
@given(censuses(), st.data())
def test_however_it_is_saved_it_reads_the_same_or_asks_for_the_decimal_mark(table, data):
    def choose(*choices):
        return data.draw(st.sampled_from(choices))

    decimal, missing = choose(".", ","), choose("", "NA", "n/a")
    thousands = choose("", "\u00a0", "," if decimal == "." else ".")

    def spelled(cell):
        if isinstance(cell, str):
            return cell
        text = f"{cell:,.2f}".removesuffix(".00").translate({44: thousands, 46: decimal})
        return missing if np.isnan(cell) else text

    headings = choose(list(table), ["Replicate ", "WEEK", "Larvae", "P-stage", "adults"])
    order = data.draw(st.permutations(range(5)))
    rows = [headings, *data.draw(st.permutations(table.map(spelled).to_numpy().tolist()))]
    text = io.StringIO(newline="")
    text.write(choose("", "# a comment; with, marks\n", "Flour beetles\n\n"))
    csv.writer(
        text,
        delimiter=choose(",", ";", "\t"),
        quoting=choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        lineterminator=choose("\n", "\r\n", "\r"),
    ).writerows([row[n] for n in order] for row in rows)
    content = text.getvalue().encode(choose("utf-8", "utf-8-sig", "utf-16"))
    try:
        found = as_census(io.BytesIO(content), "lpa")
    except LpafitError as error:
        assert "no other cell tells which" in str(error)
    else:
        guessed = any("--decimal" in note for note in found.notes)
        assert guessed or contents(found.table) == contents(table)
    assert contents(as_census(io.BytesIO(content), "lpa", decimal=decimal).table) == contents(table)


@given(censuses(NAMES | st.sampled_from(["#1", "@x", "+", "a;=1"])), st.booleans())
def test_a_tidy_table_is_a_fixed_point_also_through_a_file(table, simulated):
    tidy = as_census(table, "lpa").table
    assert contents(tidy) == contents(table)
    pd.testing.assert_frame_equal(as_census(tidy[::-1], "lpa").table, tidy)
    back = as_census(io.StringIO(census_text(tidy, simulated=simulated)), "lpa")
    pd.testing.assert_frame_equal(back.table, tidy)
    assert back.simulated == simulated


@given(censuses())
def test_the_long_layout_is_the_same_census(table):
    long = table.melt(["culture", "time"], var_name="stage", value_name="count")
    assert contents(as_census(long, "lpa").table) == contents(table)


CELLS = st.sampled_from(
    [
        *("week", "date", "year", "month", "rep", "L", "P", "A", "N", "b", "stage", "count"),
        *("0", "1", "2", "3", "1,5", "1.234", "-1", "1e400", "2024-01-01", "1/2/24", "Jan 2024"),
        *("", "", "NA", "Total", "#", '"', "x y", "\x00", "after_manipulation", "20240101"),
    ]
)


@settings(max_examples=300)
@given(
    st.sampled_from(["", "week,N", "rep,date,N,b", "year,month,N", "week,stage,count", "t,A,B"]),
    st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=6),
    st.sampled_from(",; "),
)
def test_any_jumble_is_read_or_refused_in_words(header, rows, separator):
    text = "\n".join(separator.join(row) for row in [header.split(","), *rows])
    with contextlib.suppress(LpafitError):
        table = as_census(io.StringIO(text), "ricker").table
        assert np.isfinite(table["time"]).all() and not (table["N"] < 0).any()


@given(st.binary(max_size=200))
def test_any_bytes_are_read_or_refused_in_words(content):
    with contextlib.suppress(LpafitError):
        assert len(as_census(io.BytesIO(b"t,N\n0,1\n1,2\n" + content), "ricker").table) >= 2
