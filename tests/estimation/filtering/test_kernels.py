"""The parts of the particle filter, against what they stand for."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.special import ndtri

from lpafit.engine.jit import compiled
from lpafit.estimation.filtering.kernels.resampling import fill_normals, new_swarm, resample


@compiled
def normals(shares, shift, out):
    fill_normals(shares, shift, out)


@compiled
def resampled(swarm, uniform):
    resample(swarm, uniform)


@pytest.mark.parametrize("shift", [0.0, 0.37])
def test_the_normal_numbers_are_scipys_quantiles(shift):
    tail = np.geomspace(1e-11, 0.5, 500)
    shares, found = (np.append(tail, 1 - tail) - shift) % 1, np.empty(1000)
    normals(shares, shift, found)
    np.testing.assert_allclose(found, ndtri((shares + shift) % 1), atol=1e-7)


@given(st.integers(0, 99), st.floats(0.01, 0.99), st.floats(0.1, 6), st.booleans())
def test_resampling_gives_each_particle_its_due_to_within_one_child(seed, uniform, spread, tied):
    rng, n = np.random.default_rng(seed), 256
    weights = np.exp(rng.normal(0, spread, n)) * (rng.random(n) < 0.8)
    swarm = new_swarm(1, 1, 1, n)
    swarm.weights[0] = due = weights / weights.mean()
    swarm.states[0, 0], swarm.keys[:] = np.arange(n), 1.0 if tied else rng.normal(size=n)
    resampled(swarm, uniform)
    children = np.bincount(swarm.states[0, 0].astype(int), minlength=n)
    assert (np.abs(children - due) < 1).all()
    assert (swarm.weights == 1).all()
