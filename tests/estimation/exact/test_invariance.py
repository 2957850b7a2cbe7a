"""What must not change a fit."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lpafit

METHODS = st.sampled_from(["cls", "ml", "counts"])


def same(one, other):
    np.testing.assert_allclose(one.params, other.params, rtol=1e-6)
    np.testing.assert_allclose(one.bse, other.bse, rtol=1e-4)
    assert one.llf == pytest.approx(other.llf)


@settings(max_examples=10)
@given(st.integers(0, 1000), METHODS)
def test_row_order_and_culture_names(beetles, seed, method):
    table = beetles(seed, n=4, whole=True)
    names = {"c0": "z <1>", "c1": "10", "c2": "9", "c3": "=é"}
    other = table.assign(culture=table["culture"].map(names)).sample(frac=1, random_state=seed)
    same(lpafit.fit(table, method=method), lpafit.fit(other, method=method))


@settings(max_examples=10)
@given(st.sampled_from([14, 1 / 12, 0.1, 86_400]), st.sampled_from([0, -7, 1960.5]))
def test_time_units(beetles, unit, origin):
    table = beetles(0, n=3).drop(index=[7, 8, 50])
    same(lpafit.fit(table), lpafit.fit(table.assign(time=table["time"] * unit + origin)))


@pytest.mark.parametrize("factor", [1e-3, 0.1, 1e3, 1e5, 1e7])
@pytest.mark.parametrize("noise", ["demographic", "environmental", "mixed"])
@pytest.mark.parametrize("method", ["cls", "ml"])
def test_rescaled_counts(beetles, factor, noise, method):
    table = beetles(1, n=4, noise="mixed", sd=(0.45, 0.3, 0.2))
    scaled = table.assign(**{k: table[k] * factor for k in "LPA"})
    one, other = (lpafit.fit(t, noise=noise, method=method) for t in (table, scaled))
    per_animal = np.where([k[0] in "ck" for k in one.params.index], factor, 1)
    assert other.converged
    np.testing.assert_allclose(other.params * per_animal, one.params, rtol=1e-4)
    np.testing.assert_allclose(other.bse * per_animal, one.bse, rtol=1e-3)
