"""The columns that a model asks for: covariates, the lines of [observe], and no hidden stage."""

import io

import pandas as pd
import pytest

import lpafit
from lpafit import Model
from lpafit.census.reader import as_census
from lpafit.census.writing import census_text

RATE = {"r": {"start": 1}}
LOGISTIC = Model(parameters=RATE | {"c": {"start": 0.001}}, next={"N": "N * exp(r - c * N)"})


def weather(name="rain", **about):
    return Model(parameters=RATE, covariates={name: about}, next={"N": f"N * exp(r * {name})"})


def cells(census, *names):
    return census.table[list(names)].fillna(99).to_numpy().T.tolist()


def reads_back(census, model, **options):
    for again in (census.table, io.StringIO(census_text(census.table))):
        pd.testing.assert_frame_equal(as_census(again, model, **options).table, census.table)


def test_a_covariate_may_be_blank_or_negative_and_keeps_its_row(read):
    model = weather(headings=["rainfall"])
    census = read("year,Rainfall,voles\n1,-2,\n2,,5\n3,,\n4,1.5,6\n5,3,\n", model)
    assert cells(census, "N", "rain") == [[99, 5, 99, 6, 99], [-2, 99, 99, 1.5, 3]]
    reads_back(census, model)


def test_a_covariate_must_have_a_column_of_numbers(read, refusal):
    text = "year,N,wet\n1,5,yes\n2,6,no\n3,7,\n"
    assert "no column for the covariate rain" in refusal(text, weather())
    assert cells(read(text, weather(), columns={"rain": "wet"}), "rain") == [[1, 0, 99]]
    assert "row 2, column 'wet'" in refusal(text.replace("yes", "very"), weather("wet"))


def test_a_covariate_in_every_layout(read):
    wide = read("year,rep1,rep2,rain\n1,,3,7\n2,1,4,8\n3,2,,9\n", weather())
    assert cells(wide, "N", "rain") == [[99, 1, 2, 3, 4, 99], [7, 8, 9] * 2]
    for text in (
        "year,variable,value\n2001,N,1\n2001,rain,-7\n2002,N,2\n2002,rain,8\n",
        "year,2001,2002\nN,1,2\nrain,-7,8\n",
    ):
        assert cells(read(text, weather()), "N", "rain") == [[1, 2], [-7, 8]]


def test_the_year_may_be_both_the_time_and_a_covariate(read):
    census = read("year,N\n2001,1\n2002,2\n", weather("year"))
    assert cells(census, "time", "year") == [[2001, 2002]] * 2
    reads_back(census, weather("year"))


def test_observe_wants_its_own_columns(read, refusal):
    model = Model(
        parameters=RATE,
        next={"J": "r * A", "A": "J"},
        observe={"total": {"law": "normal", "expected": "J + A", "sd": "1"}},
    )
    census = read("year,total\n0,\n1,-0.5\n2,6\n", model)
    assert cells(census, "J", "A", "total") == [[99] * 3, [99] * 3, [99, -0.5, 6]]
    reads_back(census, model)
    assert "no column for total" in refusal("year,J,A\n1,2,3\n2,3,4\n", model)
    assert "stage in hidden" in refusal("year,total\n1,2\n2,3\n", model, hidden=["total"])


def test_a_stage_is_hidden_only_when_asked(read, refusal):
    text = "week,larvae,adults\n0,1,2\n2,3,4\n"
    assert "hidden=['P'] (--hidden P)" in refusal(text)
    census = read(text, hidden="P")
    assert list(census.table) == ["culture", "time", "L", "P", "A"] and not census.notes
    assert cells(census, "P") == [[99, 99]]
    reads_back(census, "lpa", hidden=["P"])
    assert cells(read(text, hidden=["L", "P"]), "L", "A") == [[99, 99], [2, 4]]
    assert cells(as_census(census, "lpa", hidden=["L"]), "L") == [[99, 99]]
    assert "no column for A" in refusal("week,larvae\n0,1\n2,3\n", hidden=["L", "P"])
    assert "every stage" in refusal(text, hidden=["L", "P", "A"])


GROWTH = (
    "year,N,R\n2000,100,-0.163\n2001,85,0.663\n2002,165,-0.05\n2003,157,-0.158\n2004,134,0.317\n"
    "2005,184,0.206\n2006,226,-0.195\n2007,186,-0.157\n2008,159,0.168\n2009,188,0.037\n"
    "2010,195,0.303\n2011,264,-0.108\n"
)


def test_an_observed_growth_rate_does_not_set_the_parameter(read):
    census = read(GROWTH, LOGISTIC)
    found = lpafit.fit(census, LOGISTIC, noise="environmental")
    assert found.params["r"] == pytest.approx(0.552, abs=5e-4)
    assert found.params["c"] == pytest.approx(0.00287, abs=5e-6)
    assert "(--column r=R)" in found.notes[0]
    reads_back(census, LOGISTIC)
    assert "r" not in read(GROWTH.replace(",R", ",R_t"), LOGISTIC).table
    assert "r" in read(GROWTH, LOGISTIC, columns={"r": "R"}).table
    assert "r" in read(GROWTH.replace(",R", ",r"), LOGISTIC).table


def test_a_letter_that_is_steady_in_each_culture_sets_it(read):
    text = "day,jar,N,R\n0,a,5,1\n0,b,5,2\n1,a,6,1\n1,b,9,2\n"
    assert cells(read(text, LOGISTIC), "r") == [[1, 1, 2, 2]]


@pytest.mark.parametrize(
    "text",
    [
        *(f"year,{name}\n1,30\n2,40\n3,35\n" for name in ("pop", "colony", "C", "", "Parus major")),
        "year,count,rain\n1,30,5\n2,40,7\n3,35,9\n",
        "year,voles,NAO,effort\n1,30,-1,2\n2,40,1,2\n3,35,2,2\n",
    ],
)
def test_the_one_count_of_a_plain_series_whatever_it_is_called(read, text):
    census = read(text, LOGISTIC)
    assert cells(census, "N") == [[30, 40, 35]] and "N is read from" in census.notes[0]
