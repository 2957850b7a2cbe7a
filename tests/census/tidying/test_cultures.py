import itertools

import pytest

from lpafit.census.reader import as_census
from lpafit.census.transitions import pair


def crossed(headings, *levels):
    """Every mix of the levels at weeks 0, 2 and 4. N numbers the rows."""
    mixes = itertools.product(*levels, (0, 2, 4))
    rows = (",".join(map(str, (*mix, n))) for n, mix in enumerate(mixes))
    return "\n".join([f"{headings},week,N", *rows]) + "\n"


def series(census):
    return {name: list(rows["N"]) for name, rows in census.table.groupby("culture", sort=False)}


def test_cultures_are_in_natural_order(read):
    assert list(series(read(crossed("jar", ["j10", "j2", "j1"]), "ricker"))) == ["j1", "j2", "j10"]


@pytest.mark.parametrize("headings", ["Strain,Treatment", "Strain,b", "shelf,light"])
def test_replicate_numbers_that_repeat(read, headings):
    census = read(crossed(f"{headings},Rep", ["RR", "SS"], [1, 2], [1, 2]), "ricker")
    found = series(census)
    assert len(found) == 8 and found["RR/2/1"] == [6, 7, 8]
    assert f"--column culture={headings},Rep" in census.notes[0]
    assert "Rep" in census.table


def test_a_list_names_the_culture(read):
    text = crossed("x,y", "pq", [1, 2])
    for given in (["y", "x"], "y,x"):
        census = read(text, "ricker", columns={"culture": given})
        assert series(census)["1/q"] == [6, 7, 8] and not census.notes


def test_an_id_that_numbers_the_rows_is_no_culture(read):
    assert series(read("id,week,N\n1,0,5\n2,2,6\n", "ricker")) == {"1": [5, 6]}


def test_a_treatment_that_changes_within_a_replicate_is_noted(read):
    census = read("strain,rep,week,N\nx,1,0,5\nx,1,2,6\ny,1,4,7\ny,1,6,8\n", "ricker")
    assert "--column culture=strain,rep" in census.notes[0]


def test_two_ways_to_tell_cultures_apart_ask(refusal):
    text = "x,y,week,N\np,u,0,1\np,v,2,2\np,u,4,3\nq,v,0,4\nq,u,2,5\nq,v,4,6\n"
    assert "do so differently" in refusal(text, "ricker")


def test_a_culture_counted_once_is_noted(read):
    assert "'jra 1'" in read("rep,t,N\njar 1,0,1\njar 1,1,1\njra 1,2,1\n", "ricker").notes[0]


def test_names_that_differ_by_case_are_noted(read):
    assert "'a' and 'A'" in read("rep,t,N\na,0,1\na,1,1\nA,2,1\n", "ricker").notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "rep,t,N\na,0,1\n,1,2\nb,0,3\n,1,4\n",
        "rep,t,N\na,,\n,0,1\n,1,2\nb,,\n,0,3\n,1,4\n",
        'rep,t,N\na,0,1\n"""",1,2\nb,0,3\nditto,1,4\n',
        "t,rep,N\n0,a,1\n,b,3\n1,a,2\n,b,4\n",
    ],
)
def test_what_is_written_once_is_carried_down(read, text):
    census = read(text, "ricker")
    assert series(census) == {"a": [1, 2], "b": [3, 4]}
    assert any("filled from above" in note for note in census.notes)


def test_a_treatment_is_carried_down_but_a_remark_is_not(read):
    text = "strain,rep,t,N,note\nx,1,0,1,wet\n,,1,2,\n,2,0,3,\n,,1,4,\ny,1,0,5,\n,,1,6,\n"
    census = read(text, "ricker")
    assert series(census) == {"x/1": [1, 2], "x/2": [3, 4], "y/1": [5, 6]}
    assert census.table["note"].count() == 1


def test_one_forgotten_name_is_not_guessed(refusal):
    text = "rep,t,N\na,0,1\na,1,2\na,2,3\n,3,4\nb,4,5\nb,5,6\n"
    assert "row 5, column 'rep': the culture has no name" in refusal(text, "ricker")


TWICE = "rep,week,N,note\na,0,10,\na,2,20,\na,2,5,{}\na,4,12,\n"


@pytest.mark.parametrize("remark", ["", "thinned"])
def test_a_time_listed_twice_shows_both_rows(refusal, remark):
    message = refusal(TWICE.format(remark), "ricker")
    assert "row 3 (a, 2, 20)" in message and "row 4 (a, 2, 5" in message
    assert "duplicates='before-after' (--duplicates before-after)" in message


def test_times_that_repeat_under_blank_names_say_that_no_culture_is_named(refusal):
    assert "names of cultures" in refusal("site,t,N\n,0,1\n,1,2\n,0,3\n,1,4\n", "ricker")


def test_before_and_after_or_two_seasons_do_not_make_two_cultures(refusal):
    assert "listed twice" in refusal(crossed("season", ["spring", "autumn"]), "ricker")
    assert "listed twice" in refusal(crossed("when", ["before", "after"]), "ricker")


def test_a_true_repeat_is_found_among_repeating_replicates(refusal):
    text = crossed("strain,rep", "xy", [1, 2]) + "y,2,4,99\n"
    assert "culture 'y/2'" in refusal(text, "ricker")


def steps(table):
    pairs, counts = pair(table), table["N"].to_numpy()
    return list(zip(counts[pairs.source], counts[pairs.target], strict=True))


def test_before_and_after_a_manipulation(read, refusal):
    table = read(TWICE.format(""), "ricker", duplicates="before-after").table
    assert steps(table) == [(10, 20), (5, 12)]
    assert steps(as_census(table[::-1], "ricker").table) == [(10, 20), (5, 12)]
    thrice = TWICE.format("") + "a,2,6,\n"
    assert "3 times" in refusal(thrice, "ricker", duplicates="before-after")


def test_an_after_row_without_its_before_row_ends_no_transition(read):
    text = "t,N,after_manipulation\n0,1,False\n1,2,False\n2,3,True\n3,4,False\n"
    assert steps(read(text, "ricker").table) == [(1, 2), (3, 4)]


def test_pairs_never_cross_a_gap_or_a_culture(read):
    table = read("rep,t,N\na,0,1\na,2,2\na,6,3\na,8,4\nb,10,5\nb,12,6\nb,18,7\n", "ricker").table
    assert steps(table) == [(1, 2), (3, 4), (5, 6)]
    assert (pair(table).gaps, pair(table).unpaired) == (2, 1)


LONG = (
    "strain,rep,week,stage,count,cpa\n"
    + "".join(
        f"{strain},1,{week},{stage},{base + week + n},0.5\n"
        for strain, base in (("x", 100), ("y", 200))
        for n, stage in enumerate(["Larvae", "pupae", "adult", "dead adults", "eggs"], 10)
        for week in (0, 20)
    )
).replace("y,1,20,pupae,231,0.5\n", "")


def test_the_long_layout(read):
    census = read(LONG)
    names = ["culture", "time", "L", "P", "A", "DA", "c_pa", "eggs"]
    assert census.table[names].fillna(-1).to_numpy().tolist()[1::2] == [
        ["x/1", 20, 130, 131, 132, 133, 0.5, 134],
        ["y/1", 20, 230, -1, 232, 233, 0.5, 234],
    ]
    assert any("'eggs'" in note for note in census.notes)


def test_the_long_layout_with_other_words(read, refusal):
    text = LONG.replace("Larvae", "small").replace("stage,count", "what,many")
    columns = {"stage": "what", "count": "many"}
    assert "--column L=" in refusal(text, columns=columns)
    assert read(text, columns=columns | {"L": "small"}).table["L"].tolist() == [110, 130, 210, 230]
    assert read(LONG, "ricker", columns={"N": "adult"}).table["N"].tolist() == [112, 132, 212, 232]
    assert "--column N=" in refusal(LONG, "ricker")


def test_faults_of_the_long_layout(refusal):
    assert "row 4, column 'count'" in refusal(LONG.replace("111", "-1"))
    assert "different values of c_pa" in refusal(LONG.replace("111,0.5", "111,0.6"))
    assert "listed twice" in refusal(LONG + "x,1,0,pupae,7,0.5\n")


@pytest.mark.parametrize("names", ["A,B,C", "1,2,3", "rep1,rep2,rep3", "Pond x,Pond yew,Pond zed"])
def test_the_wide_layout(read, names):
    census = read(f"year,{names},Total\n1,1,4,,5\n2,2,,7,9\n3,3,6,8,17\n", "ricker")
    first, second, third = names.split(",")
    census.table["N"] = census.table["N"].fillna(-1)
    assert series(census) == {first: [1, 2, 3], second: [4, -1, 6], third: [7, 8]}
    assert "b" not in census.table and "read as a culture" in census.notes[0]


def test_the_wide_layout_by_a_list(read):
    census = read("year,oak,ash,rain\n1,1,3,9\n2,2,4,9\n", "ricker", columns={"N": ["oak", "ash"]})
    assert series(census) == {"ash": [3, 4], "oak": [1, 2]}


@pytest.mark.parametrize("space", ["\u00a0", "  ", "\u202f"])
def test_any_space_in_a_name_is_a_space(read, space):
    census = read(f"culture,time,N,diet\njar{space}1,0,5,a{space}b\njar 1,1,6,a b\n", "ricker")
    assert census.table[["culture", "diet"]].drop_duplicates().to_numpy().tolist() == [
        ["jar 1", "a b"]
    ]


def test_one_blank_in_a_set_parameter_is_noted(read):
    rows = "time,L,P,A,c_pa\n0,5,5,5,0.1\n1,6,6,6,{}\n2,7,7,7,0.1\n3,8,8,8,\n"
    assert "c_pa is blank in row 3" in " ".join(read(rows.format("")).notes)
    assert not read(rows.format(0.1)).notes
