import io

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import Model
from lpafit.census.reader import as_census
from lpafit.census.writing import census_text

PAIRS = "batch,Nt,Nt1\n1,5,13\n1,10,24\n1,40,85\n1,100,170\n1,200,215\n1,400,190\n1,800,65\n"
WEATHER = Model(
    parameters={"r": {"start": 1}, "w": {"start": 0}},
    covariates={"rain": {}},
    next={"N": "N * exp(r + w * rain)"},
)


def steps(census, stage="N"):
    assert census.pairs and census.table["time"].tolist() == [0, 1] * (len(census.table) // 2)
    return census.table[stage].to_numpy().reshape(-1, 2).tolist()


def test_the_rows_are_fitted_as_transitions(read):
    found = lpafit.fit(read(PAIRS, "ricker"), "ricker")
    assert found.nobs == 7
    assert found.params["b"] == pytest.approx(2.573, abs=5e-4)
    assert found.params["c"] == pytest.approx(0.00429, abs=5e-6)


@pytest.mark.parametrize(
    "headings",
    [
        *("At,Atp1", "N_t,N_t+1", "N(t),N(t+1)", "N[t],N[t+1]", "N,next.N", "N,N_next", "N0,N1"),
        *("N.t.,N.t.1.", "N(t-1),N(t)", "start,end", "Initial density,Final density", "S,R"),
        *("voles_before,voles_after", "Spawners (thousands),Recruits", "SSB,recruitment"),
        *("stock,recruits", "parents,offspring", "count_t0,count_t1"),
    ],
)
def test_the_usual_headings(read, headings):
    start, end = headings.split(",")
    text = f"{end},plot,{start}\n13,a,5\n24,a,10\n85,b,40\n"
    assert steps(read(text, "ricker")) == [[5, 13], [10, 24], [40, 85]]


def test_other_headings_are_asked_for_and_never_as_a_series(read, refusal):
    for start in ("sown", "N"):
        text = f"{start},reaped\n5,13\n10,24\n"
        message = refusal(text, "ricker")
        assert "--column next.N=reaped" in message and "--column time=)" not in message
        assert steps(read(text, "ricker", columns={"next.N": "reaped"})) == [[5, 13], [10, 24]]
    assert read(PAIRS, "ricker", columns={"time": None}).pairs


def test_years_beside_spawners_and_recruits_are_only_kept(read):
    text = "year,spawners,recruits\n1990,5,13\n1991,10,24\n1992,7,NA\n"
    census = read(text, "ricker", select={"year": (None, 1991)})
    assert steps(census) == [[5, 13], [10, 24]] and "play no part" in census.notes[0]
    assert census.table["year"].tolist() == [1990, 1990, 1991, 1991]


@pytest.mark.parametrize(
    "text",
    [
        "year,N,Nt1\n1,5,6\n2,6,8\n3,8,9\n4,9,\n",
        "year,N.t.,N.t.1.\n1,5,\n2,6,5\n3,8,6\n4,9,8\n",
        "year,N,N(t-1)\n1,5,\n2,6,5\n3,8,6\n4,9,8\n",
        "year,N,recruits\n1,5,1\n2,6,2\n3,8,3\n4,9,1\n",
        "year,N,mass_start,mass_end\n1,5,1,2\n2,6,2,3\n3,8,3,4\n4,9,1,5\n",
    ],
)
def test_a_series_stays_a_series(read, text):
    census = read(text, "ricker")
    assert not census.pairs and census.table["N"].tolist() == [5, 6, 8, 9]


def test_several_stages_with_settings_and_the_dead(read):
    text = "Lt,Pt,At,Lt1,Pt1,At1,dead,cpa\n1,2,3,4,5,6,1,0.5\n7,8,9,10,11,12,2,\n"
    census = read(text)
    assert steps(census, "P") == [[2, 5], [8, 11]] and not census.notes
    assert census.table["DA"].fillna(-1).tolist() == [-1, 1, -1, 2]
    assert census.table["c_pa"].fillna(-1).tolist() == [0.5, 0.5, -1, -1]


def test_a_covariate_and_a_parameter_act_on_their_own_row(read):
    rng = np.random.default_rng(1)
    start, rain, r = rng.uniform(10, 99, 12), rng.normal(size=12), rng.uniform(size=12)
    end = start * np.exp(r - 0.3 * rain + rng.normal(0, 0.1, 12))
    table = pd.DataFrame({"start": start, "end": end, "rain": rain, "r": r})
    found = lpafit.fit(table, WEATHER, noise="environmental")
    assert found.params["w"] == pytest.approx(rain @ (np.log(end / start) - r) / (rain @ rain))


def test_the_tidy_table_reads_back(read):
    census = read("culture,time,Nt,Nt1,rain,r\na,3,5,13,-1,2\na,3,10,,,\nb,4,4,2,3,1\n", WEATHER)
    for again in (census.table, io.StringIO(census_text(census.table))):
        back = as_census(again, WEATHER)
        assert back.pairs
        pd.testing.assert_frame_equal(back.table, census.table)


def test_rows_are_named_as_asked(read):
    def names(**options):
        text = "plot,bed,Nt,Nt1\nx,1,5,13\ny,1,10,24\n"
        return read(text, "ricker", **options).table["culture"].unique().tolist()

    assert names() == ["row 2", "row 3"] and names(columns={"culture": "plot"}) == ["x", "y"]
    assert names(columns={"culture": "bed"}) == ["1/row 2", "1/row 3"]


def test_faults(refusal):
    assert "no earlier censuses for a lag" in refusal(PAIRS, "delayed-ricker")
    assert "row 3, column 'Nt1'" in refusal(PAIRS.replace("24", "-24"), "ricker")
    assert "for both" in refusal(PAIRS, "ricker", columns={"N": "Nt", "next.N": "Nt"})
