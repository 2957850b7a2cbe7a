import numpy as np
import pandas as pd
import pytest

from lpafit import LpafitError, LpafitWarning, Model, read_census
from lpafit.census.reader import as_census


def table_with(*headings):
    """Two rows, in which the column at place n holds 0.n1 and 0.n2."""
    rows = [",".join(f"0.{n}{row}" for n in range(len(headings))) for row in (1, 2)]
    return "\n".join([",".join(headings), *rows])


SPELLINGS = {
    "time": ["Weeks", "DAY", "year", "Time (weeks)", "week_no", "t", "Census number"],
    "L": ["l", "Larvae", "L-stage", "L_obs", "Lobs", "No. of larvae", "LarvaeCount", "L(t)"],
    "A": ["adult", "ADULTS", "A stage", "live adults", "Adults (n)", "At"],
    "DA": ["da", "Dead adults", "DeadAdults", "Adults (dead)", "dead.adults"],
    "c_pa": ["cpa", "C_PA", "Cpa", "c.pa"],
    "mu_a": ["mua", "μ_a", "µa", "MuA"],
    "V": ["Habitat", "volume", "Volume (ml)"],
}


@pytest.mark.parametrize(
    ("role", "heading"), [(role, heading) for role in SPELLINGS for heading in SPELLINGS[role]]
)
def test_headings_by_meaning(read, role, heading):
    others = [name for name in ("time", "L", "P", "A") if name != role]
    census = read(table_with(heading, *others))
    assert census.table[role].tolist() == [0.01, 0.02]
    assert f"{role} is {heading!r}" in census.reading[0]


@pytest.mark.parametrize("heading", ["Dead larvae", "L(t+1)", "larvae %", "L_pred", "Large larvae"])
def test_a_heading_that_means_something_else_is_not_taken(refusal, heading):
    assert "--column L=" in refusal(table_with("week", heading, "P", "A"))


def test_a_word_outranks_a_letter_and_the_loser_stays_out(read):
    census = read(table_with("week", "L", "P", "Pupae", "A"))
    assert census.table["P"].tolist() == [0.31, 0.32]
    assert census.table["P (unused)"].tolist() == [0.21, 0.22]
    assert "--column P=P" in census.notes[0]
    chosen = read(table_with("week", "L", "P", "Pupae", "A"), columns={"P": "P"}).table
    assert as_census(chosen, "lpa").table["P"].tolist() == [0.21, 0.22]


@pytest.mark.parametrize("pair", [("Larvae", "larva"), ("L", "L"), ("Larvae", "Larvae")])
def test_two_equal_claims_ask(refusal, pair):
    assert f"--column L={pair[0]})" in refusal(table_with("week", *pair, "P", "A"))


def test_counts_that_may_belong_to_a_stage_are_noted(read):
    census = read(table_with("week", "Small larvae", "Large larvae", "Pupae", "Adults"))
    assert "'Large larvae'" in census.notes[0]


def test_case_tells_a_stage_from_a_parameter(read):
    model = Model(parameters={"a": {"start": 1}}, next={"A": "a * A"})
    table = read(table_with("week", "a", "A"), model).table
    assert table["A"].tolist() == [0.21, 0.22] and table["a"].tolist() == [0.11, 0.12]


def test_a_stray_column_never_sets_a_parameter_unnoticed(read, refusal):
    text = table_with("year", "pop", "c")
    assert "sets the parameter c" in read(text, "ricker").notes[0]
    with pytest.warns(LpafitWarning, match="--column c="):
        read_census(pd.DataFrame({"t": [1, 2], "N": [3, 4], "c": [1, 1]}), "ricker")
    ignored = read(text, "ricker", columns={"c": None})
    assert not ignored.notes and "c" not in as_census(ignored.table, "ricker").table
    for cell in ("-1", "dry"):
        message = refusal(text.replace("0.22", cell), "ricker")
        assert "row 3, column 'c'" in message and "columns={'c': None}" in message


def test_a_rate_may_be_a_percentage(read):
    assert read("t,L,P,A,mua\n0,1,2,3,96%\n1,1,2,3,96%").table["mu_a"].tolist() == [0.96, 0.96]


def test_a_parameter_written_once_is_not_carried_down_but_noted(read):
    census = read("t,L,P,A,cpa\n0,1,2,3,0.35\n1,1,2,3,\n2,1,2,3,\n")
    assert census.table["c_pa"].count() == 1 and "every row" in census.notes[0]


def test_columns_override_everything(read):
    text = "Versuch 3\n" + table_with("Woche", "Larven", "Puppen", "Käfer", "adults")
    columns = {"time": "Woche", "L": "larven", "P": "Puppen", "A": "Käfer"}
    table = read(text, columns=columns).table
    assert table.iloc[0].tolist() == ["1", 0.01, 0.11, 0.21, 0.31, 0.41]


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"L": "Larvea"}, "Did you mean 'Larvae'"),
        ({"Larvae": "L"}, "Write columns={'L': 'Larvae'}"),
        ({"L": "P", "A": "P"}, "for both L and A"),
        ({"L": ["P", "A"]}, "one column"),
        ({"shelf": None}, "no column 'shelf' to ignore"),
        ({"A": None}, "no column for A"),
    ],
)
def test_mistakes_in_columns(refusal, columns, said):
    assert said in refusal(table_with("week", "Larvae", "P", "A"), columns=columns)


def test_one_stage_takes_the_only_count_left(read, refusal):
    census = read(",year,voles,observer\n0,1,30,AB\n1,2,40,CD\n", "ricker")
    assert census.table["N"].tolist() == [30, 40] and "'voles'" in census.notes[0]
    message = refusal("year,voles,rain\n1,30,5\n2,40,6\n", "ricker")
    assert "--column N=voles)" in message and "--column N=voles,rain)" in message


def test_logarithms_are_not_taken_for_counts(refusal):
    assert "no column for N" in refusal("year,log_N\n1,3\n2,4\n", "ricker")


@pytest.mark.parametrize(("names", "heading"), [("xxyy", "N"), ("1122", "N"), ("1122", "voles")])
def test_population_may_be_a_name(read, names, heading):
    text = "population,year,{}\n{},1,3\n{},2,4\n{},1,5\n{},2,6\n".format(heading, *names)
    table = read(text, "ricker").table
    assert table["culture"].tolist() == list(names) and table["N"].tolist() == [3, 4, 5, 6]


def test_other_columns_are_kept(read):
    table = read("t;L;P;A; Flour ;dose;drug\n0;1;2;3; rye ;0,5;none\n1;1;2;3;rye;1;NA\n").table
    assert table["Flour"].tolist() == ["rye", "rye"] and table["dose"].tolist() == [0.5, 1]
    assert table["drug"].fillna("absent").tolist() == ["none", "absent"]


def test_a_frame_is_not_changed_and_not_shared():
    frame = pd.DataFrame({"Week ": [0.0, 2.0], "pop": [5.0, 7.0], "site": "x", "dose": [1.0, 2.0]})
    before = frame.copy()
    table = read_census(frame, "ricker")
    table.loc[0, ["time", "N", "dose"]] = 99.0
    pd.testing.assert_frame_equal(frame, before)
    assert frame.attrs == {} and "N is 'pop'" in table.attrs["reading"][0]


def test_a_frame_of_any_dtypes():
    frame = pd.DataFrame(
        {
            "rep": pd.Categorical([10, 10, 9, 9]),
            "L": pd.array([1, None, 3, 4], dtype="Int64"),
            "P": ["5", "6", "NA", None],
            "A": np.array([1, 2, 3, 4], dtype=np.uint8),
            "tags": [[1], [2], [3], [4]],
        },
        index=pd.to_datetime(["2024-03-25", "2024-04-08"] * 2).tz_localize("UTC"),
    )
    table = read_census(frame).fillna({"L": -1, "P": -1})
    assert table.iloc[:, :5].to_numpy().tolist() == [
        ["9", 0, 3, -1, 3],
        ["9", 14, 4, -1, 4],
        ["10", 0, 1, 5, 1],
        ["10", 14, -1, 6, 2],
    ]


def test_an_error_in_a_frame_gives_the_index_label():
    frame = pd.DataFrame({"t": [1, 2], "N": [3, -4]}, index=[10, 20])
    with pytest.raises(LpafitError, match="row 20, column 'N'"):
        read_census(frame, "ricker")
    with pytest.raises(LpafitError, match="not a number"):
        read_census(frame.assign(N=[True, False]), "ricker")
    with pytest.raises(LpafitError, match="no rows"):
        read_census(frame[:0], "ricker")


def test_a_series_with_its_time_as_index():
    series = pd.Series([3, 4], index=pd.Index([1990, 1991], name="year"))
    assert read_census(series, "ricker").to_numpy().tolist() == [["1", 1990, 3], ["1", 1991, 4]]
