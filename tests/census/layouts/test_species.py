import pytest

from lpafit.census.reader import as_census


def table(heading, *series):
    """Each series is (its jar's cells, species, first count); it is counted on three days."""
    rows = (f"{jar},{name},{day},{first + day}" for jar, name, first in series for day in range(3))
    return "\n".join([f"{heading},species,day,volume", *rows])


def firsts(census):
    rows = census.table.groupby("culture")[["X", "Y"]].first().fillna(-1)
    return {name: tuple(row) for name, row in rows.iterrows()}


def test_the_species_that_was_never_added_counts_0(read):
    text = table("jar", ("a", "X", 10), ("b", "Y", 20), ("c", "X", 30), ("c", "Y", 40))
    census = read(text.replace("c,Y,1,41\n", ""), "competition")
    assert firsts(census) == {"a": (10, 0), "b": (0, 20), "c": (30, 40)}
    assert census.table["Y"].isna().sum() == 1 and "never added" in " ".join(census.notes)


def test_monocultures_under_one_label_do_not_merge(read):
    alone = [("Monoculture", "caudatum", 10), ("Monoculture", "aurelia", 20)]
    mixed = [("Mixture", "caudatum", 30), ("Mixture", "aurelia", 40)]
    columns = {"X": "caudatum", "Y": "aurelia"}
    expected = {"Monoculture/caudatum": (10, 0), "Monoculture/aurelia": (0, 20)}
    for given in (columns, columns | {"culture": "Treatment"}):
        census = read(table("Treatment", *alone, *mixed), "competition", columns=given)
        assert firsts(census) == expected | {"Mixture": (30, 40)}
    census = read(table("Type", *alone), "competition", columns=columns)
    assert firsts(census) == {"caudatum": (10, 0), "aurelia": (0, 20)}


def test_monocultures_with_one_replicate_number_do_not_merge(read):
    text = table("treatment,rep", ("p,1", "X", 10), ("q,1", "Y", 20))
    assert firsts(read(text, "competition")) == {"1/p": (10, 0), "1/q": (0, 20)}


def test_a_remark_does_not_split_a_jar(read):
    text = table("jar,remark", ("a,", "X", 10), ("a,", "Y", 20))
    text = text.replace("a,,X,1", "a,one net only,X,1").replace("a,,Y,1", "a,one net only,Y,1")
    assert firsts(read(text, "competition")) == {"a": (10, 20)}


def test_what_cannot_be_known_is_said(read):
    text = table("treatment", *((jar, name, 5) for jar in "pq" for name in "XY"))
    assert "taken to have lived together" in " ".join(read(text, "competition").notes)
    text = "jar,day,X,Y\na,0,1,\na,1,2,\nb,0,3,4\nb,1,5,6\n"
    assert "Y is missing throughout 'a'" in read(text, "competition").notes[0]


def test_a_stage_without_rows_is_missing_and_not_0(read):
    stages = [("a", "L", 1), ("a", "P", 1), ("a", "A", 1), ("b", "L", 1), ("b", "A", 1)]
    assert read(table("jar", *stages).replace("volume", "count")).table["P"].isna().sum() == 3


def test_one_stage_takes_each_species_as_a_culture_or_the_one_named(read, refusal):
    text = table("site", ("x", "tern", 10), ("x", "gull", 20))
    assert read(text, "ricker").table["culture"].nunique() == 2
    assert read(text, "ricker", columns={"N": "gull"}).table["N"].tolist() == [20, 21, 22]
    assert "--column X=tern" in refusal(text, "competition")
    assert "--model ricker" in refusal(text)


@pytest.mark.parametrize("labels", [{}, {"Pc": "alone", "Pa": "alone"}])
def test_gauses_cultures_with_a_row_for_each_species(real_data, labels):
    wide = as_census("gause", "competition").table[["culture", "time", "X", "Y"]]
    long = wide.melt(["culture", "time"], var_name="Species", value_name="Volume")
    long = long[long["Volume"] > 0].replace(labels).rename(columns={"culture": "Treatment"})
    found = as_census(long, "competition").table
    assert found["culture"].nunique() == 3
    assert sorted(found.iloc[:, 1:4].to_numpy().tolist()) == sorted(
        wide.iloc[:, 1:].to_numpy().tolist()
    )
