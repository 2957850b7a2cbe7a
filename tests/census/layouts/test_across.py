import pandas as pd
import pytest
from hypothesis import given, strategies as st

from lpafit.census.reader import as_census

ACROSS = "species,site,2001,2002,2003\ntern,north,12,15,19\ngull,north,40,,45\n"


def series(census, stage="N"):
    groups = census.table.fillna({stage: -1}).groupby("culture")
    return {name: dict(zip(rows["time"], rows[stage], strict=True)) for name, rows in groups}


BIRDS = {"tern": {2001: 12, 2002: 15, 2003: 19}, "gull": {2001: 40, 2002: -1, 2003: 45}}


@pytest.mark.parametrize("form", ["{}", "X{}", "{}.0", "Year {}", "N_{}", "pairs{}"])
def test_a_culture_a_row(read, form):
    years = ",".join(map(form.format, (2001, 2002, 2003)))
    text = "Seabirds\n" + ACROSS.replace("2001,2002,2003", years) + "Total,,52,15,64\n"
    census = read(text, "ricker")
    assert series(census) == BIRDS and set(census.table["site"]) == {"north"}


def test_a_winter_is_its_first_year(read):
    assert (
        series(read(ACROSS.replace("2001,2002,2003", "2001/02,2002/03,2003/04"), "ricker")) == BIRDS
    )
    assert read("jar,2001-02,2001-03,2001-04\na,1,2,3\n", "ricker").time_name == "month"


def test_in_a_workbook_and_a_frame(workbook):
    rows = [["species", 2003, 2002, 2001], ["tern", 19, 15, 12], ["gull", 45, None, 40]]
    assert series(as_census(workbook({"Birds": rows}), "ricker")) == BIRDS
    frame = pd.DataFrame(rows[1:], columns=rows[0]).set_index("species")
    assert series(as_census(frame, "ricker")) == BIRDS


def test_a_sparse_table_with_more_words_than_counts(read):
    text = (
        "class,name,units,realm,2001,2002,2003,2004\n"
        "bird,tern,individuals,sea,,3,4,\nbird,gull,count,sea,NULL,NULL,7,8\nbird,auk,N,sea,,,,\n"
    )
    census = read(text, "ricker")
    assert series(census) == {"tern": {2002: 3, 2003: 4}, "gull": {2003: 7, 2004: 8}}
    assert "row 4" in " ".join(census.notes + census.reading)


def test_rows_with_one_name_stay_apart(read):
    text = "site,2001,2002,2003,2004\nx,1,2,,\nx,,,3,4\n"
    assert list(series(read(text, "ricker"))) == ["row 2", "row 3"]


@pytest.mark.parametrize(
    "times", ["0,7,14", "day 0,day 7,day 14", "t0,t7,t14", "2024-01-01,2024-01-08,2024-01-15"]
)
def test_other_times(read, times):
    assert series(read(f"jar,{times}\na,5,6,8\n", "ricker")) == {"a": {0: 5, 7: 6, 14: 8}}


def test_a_row_for_each_stage(read):
    text = "year,2001,2002,2003\nhare,12,15,19\nlynx,4,,5\n"
    census = read(text, "predator-prey", columns={"prey": "hare", "predator": "lynx"})
    assert series(census, "predator") == {"1": {2001: 4, 2002: -1, 2003: 5}}
    text = "jar,stage,week 0,week 2,week 4\n" + "".join(
        f"{jar},{stage},1,2,{jar}\n" for jar in (3, 4) for stage in ("larvae", "pupae", "adults")
    )
    assert read(text).table["A"].tolist() == [1, 2, 3, 1, 2, 4]


def test_counts_that_look_like_years_are_no_headings(read):
    census = read(
        "jar,when,x,y\na,1990,1995,1999\na,1991,5,6\n", "ricker", columns={"time": "when", "N": "x"}
    )
    assert series(census) == {"a": {1990: 1995, 1991: 5}}
    assert list(series(read("week,2001,2002\n0,1,2\n1,3,4\n", "ricker"))) == ["2001", "2002"]


def test_select_and_errors(read, refusal):
    chosen = read(ACROSS, "ricker", select={"species": "tern", "year": "2002:"})
    assert series(chosen) == {"tern": {2002: 15, 2003: 19}}
    assert "row 3, column '2003'" in refusal(ACROSS.replace("45", "-45"), "ricker")


@given(st.lists(st.lists(st.integers(0, 3000), min_size=4, max_size=4), min_size=1, max_size=4))
def test_it_is_the_census_that_the_long_table_is(counts):
    wide = pd.DataFrame(counts, columns=[1990, 1991, 1992, 1994]).rename_axis("site")
    long = wide.reset_index().melt("site", var_name="year", value_name="N")
    tables = (as_census(frame, "ricker").table for frame in (wide, long))
    pd.testing.assert_frame_equal(*tables)
