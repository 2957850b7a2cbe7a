"""Other people's series, against published fits and exact maxima."""

import pandas as pd
import pytest

import lpafit

LOG = {"noise": "environmental"}
STATIONARY = LOG | {"initial": "stationary"}


def variance(fit):
    return fit.sigma["all"].iloc[0, 0]


def test_the_redstart_of_dennis_et_al_2006_has_both_its_optima(real_data):
    fit = lpafit.fit("redstart", "gompertz", observation="lognormal", **STATIONARY)
    found = [*fit.params[["a", "c"]], variance(fit), fit.params["N.error"] ** 2]
    assert found == pytest.approx([0.39290, 0.79344, 0.097255, 0.23150], abs=1e-5)
    assert fit.llf == pytest.approx(-28.4959, abs=5e-5)
    assert fit.optima.iloc[1].tolist() == pytest.approx([1.01169, 0.45368, 0, -28.5587], abs=5e-5)
    assert any("Another optimum" in note for note in fit.notes)
    assert any("t intervals are then too narrow" in note for note in fit.notes)


@pytest.mark.parametrize(("name", "llf"), [("redstart.rda", -81.8321), ("parus.csv", -142.9862)])
@pytest.mark.filterwarnings("ignore:.*the only column")
def test_poisson_counts_reach_the_exact_maximum(real_data, name, llf):
    fit = lpafit.fit(real_data / name, "gompertz", observation="poisson", **STATIONARY)
    assert fit.llf == pytest.approx(llf, abs=0.05)


def test_the_gompertz_example_of_king_et_al_2016(real_data):
    table = pd.read_csv(real_data / "pomp_gompertz.csv", index_col="time")
    table = table.reindex(range(101)).rename(columns={"y": "N"}).reset_index()
    model = lpafit.Model(parameters={"r": {"start": 0.1, "min": 0}}, next={"N": "N ** exp(-r)"})
    fit = lpafit.fit(table, model, observation="lognormal", initial={"N": 1}, **LOG)
    found = [*fit.params, variance(fit) ** 0.5]
    assert found == pytest.approx([0.032173, 0.116849, 0.069433], abs=1e-6)
    assert fit.llf == pytest.approx(44.8104, abs=5e-5)
    jacobian = fit._likelihood.predictive(fit._point).log_jacobians().sum()
    assert fit.llf + jacobian == pytest.approx(37.8780, abs=5e-5)


def test_their_chaotic_ricker_example(real_data, on_grid):
    from scipy import stats

    table = pd.read_csv(real_data / "pomp_ricker.csv").rename(columns={"y": "N"})
    options = {"observation": "poisson", "detection": "estimate", "initial": {"N": 7}}
    fit = lpafit.fit(table, "ricker", fixed={"c": 1}, **options, **LOG)
    b, share = fit.params

    def chance(count, true):
        return stats.poisson.pmf(count, share * true)

    exact = on_grid(table["N"].to_numpy(), chance, b, 1, variance(fit) ** 0.5, 7.0)
    assert exact == pytest.approx(-137.1787, abs=0.05)
    assert fit.llf == pytest.approx(-137.1787, abs=0.1)


def test_the_gray_whales_use_all_their_intervals(real_data):
    fit = lpafit.fit("gray-whales", "exponential", observation="exact", **LOG)
    assert [fit.params["mu"], variance(fit)] == pytest.approx([0.049324, 0.036511], abs=5e-7)
    assert fit.nobs == 23
    with pytest.raises(lpafit.LpafitError, match="no stationary distribution"):
        lpafit.fit("gray-whales", "exponential", observation="lognormal", **STATIONARY)


def test_a_sample_of_the_gpdd_reaches_the_best_optimum(real_data):
    """benchmarks/counting_error.py tries them all. These are the first with several optima, and
    all whose best is at c = -1, where the known fits stop at -0.9999."""
    known = pd.read_csv(real_data / "gpdd_gompertz_fits.csv", index_col=0)
    several, edge = known["maxima"] > 1, known["c"] < -0.999
    known = known[(several & (several.cumsum() <= 10)) | edge]
    table = lpafit.read_census("gpdd", "gompertz", select={"MainID": known.index.tolist()})
    for name, llf in known["llf"].items():
        own = table[table["culture"] == str(name)]
        fit = lpafit.fit(own, "gompertz", observation="lognormal", **STATIONARY)
        assert fit.converged and fit.llf > llf - 0.01
        assert ("c" in fit.at_bound) == edge[name]
