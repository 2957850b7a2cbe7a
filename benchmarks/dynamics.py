"""The speed of exponents, classification, simulation and regime maps, each beside a rival."""

import functools
import math
import sys
import time
from importlib.util import find_spec
from typing import Any

import numba
import numpy as np
from timing import Row, census, race

import lpafit
from lpafit.dynamics.kernels.tangents import grow
from lpafit.models.batch import Batch

START = np.array([250.0, 5.0, 100.0])
SETS = 2_000
# The order in which the rivals take the parameters.
NAMES = ("b", "c_el", "c_ea", "c_pa", "mu_l", "mu_a")


def _has_pynamicalsys() -> bool:
    if not (found := find_spec("pynamicalsys") is not None):
        print("pynamicalsys is not installed, so its row is left out.", file=sys.stderr)
    return found


def _parameter_sets(model: Any = "lpa") -> Batch:
    """Chaotic LPA systems, with b within 3% of its published value."""
    batch = lpafit.System(model, lpafit.published("cushing-2001").params)._batch(SETS)
    batch.inputs[:, 0, 0] *= np.random.default_rng(0).uniform(0.97, 1.03, SETS)
    return batch


def _our_exponents(batch: Batch, steps: int) -> np.ndarray:
    return grow(batch, np.tile(START, (len(batch), 1)), 10, steps // 10).rates.mean(axis=1)


@numba.njit
def _scalar_exponent(p: np.ndarray, steps: int) -> float:
    b, c_el, c_ea, c_pa, mu_l, mu_a = p[0], p[1], p[2], p[3], p[4], p[5]
    larvae, pupae, adults = START[0], START[1], START[2]
    u, v, w, total = 1.0, 1.0, 1.0, 0.0
    for _ in range(steps):
        eggs, emerging = b * math.exp(-c_el * larvae - c_ea * adults), math.exp(-c_pa * adults)
        u, v, w = (
            eggs * (-c_el * adults * u + (1 - c_ea * adults) * w),
            (1 - mu_l) * u,
            emerging * v + (1 - mu_a - c_pa * pupae * emerging) * w,
        )
        larvae, pupae, adults = (
            eggs * adults,
            (1 - mu_l) * larvae,
            pupae * emerging + (1 - mu_a) * adults,
        )
        size = math.sqrt(u * u + v * v + w * w)
        u, v, w, total = u / size, v / size, w / size, total + math.log(size)
    return total / steps


@numba.njit
def _map(x: np.ndarray, p: np.ndarray) -> np.ndarray:
    recruits = p[0] * x[2] * math.exp(-p[1] * x[0] - p[2] * x[2])
    adults = x[1] * math.exp(-p[3] * x[2]) + (1 - p[5]) * x[2]
    return np.array([recruits, (1 - p[4]) * x[0], adults])


@numba.njit
def _jacobian(x: np.ndarray, p: np.ndarray, *_: Any) -> np.ndarray:
    eggs, emerging = p[0] * math.exp(-p[1] * x[0] - p[2] * x[2]), math.exp(-p[3] * x[2])
    return np.array(
        [
            [-p[1] * x[2] * eggs, 0.0, (1 - p[2] * x[2]) * eggs],
            [1 - p[4], 0.0, 0.0],
            [0.0, emerging, 1 - p[5] - p[3] * x[1] * emerging],
        ]
    )


def _pynamicalsys_exponents(sets: np.ndarray, steps: int) -> np.ndarray:
    from pynamicalsys import DiscreteDynamicalSystem

    system = DiscreteDynamicalSystem(
        mapping=_map, jacobian=_jacobian, system_dimension=3, number_of_parameters=len(NAMES)
    )
    found = [system.lyapunov(START, steps, parameters=p.copy(), num_exponents=1) for p in sets]
    return np.ravel(found)


def _agree(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Chaotic orbits part, and a few leave a long transient at different times."""
    assert np.quantile(np.abs(ours[: len(theirs)] - theirs), 0.8) < 0.005


def largest_exponent() -> list[Row]:
    """The largest exponent of 2,000 parameter sets over 20,000 steps, on one core."""
    work, steps, batch = "largest exponent, 2,000 sets, one core", 20_000, _parameter_sets()
    sets = batch.inputs[:, 0, : len(NAMES)].copy()
    powers, out = -np.linspace(0, 5, SETS), np.empty(SETS)
    # Each rival does one part in so many of the work.
    rivals = {
        "pynamicalsys": (200, 200.0, lambda: _pynamicalsys_exponents(sets[:10], steps)),
        "a scalar numba loop": (10, 6.0, lambda: [_scalar_exponent(p, steps) for p in sets[:200]]),
        "the floor: two of NumPy's vector exp a step": (
            1,
            0.5,
            lambda: [np.exp(powers, out=out) for _ in range(2 * steps)] and None,
        ),
    }
    if not _has_pynamicalsys():
        del rivals["pynamicalsys"]
    works = [rival for _, _, rival in rivals.values()]
    (seconds, ours), *others = race(lambda: _our_exponents(batch, steps), *works, rounds=15)
    rows = []
    for (name, (parts, aim, _)), (rival, theirs) in zip(rivals.items(), others, strict=True):
        if theirs is not None:
            _agree(ours, theirs)
        rows.append((work, name, seconds, rival * parts, aim))
    return rows


def classification() -> list[Row]:
    """`classify` of 2,000 bootstrap draws at c_pa 0.35, with both exponents, on one core."""
    if not _has_pynamicalsys():
        return []
    draws = lpafit.bootstrap(lpafit.fit(census()), SETS, seed=1, progress=False)
    at = {"c_pa": 0.35, "mu_a": 0.96}
    sets = draws.params.assign(**at)[list(NAMES)].to_numpy()
    (seconds, ours), (rival, theirs) = race(
        lambda: lpafit.classify(draws, at, seed=1, workers=1, progress=False),
        lambda: _pynamicalsys_exponents(sets[:25], 50_000),
    )
    _agree(ours.table["lyapunov"].to_numpy(), theirs)
    work = "classify, 2,000 draws, both exponents, one core"
    return [(work, "pynamicalsys, largest exponent alone", seconds, rival * SETS / 25, 100.0)]


def _numpy_paths(system: lpafit.System, n: int, steps: int) -> np.ndarray:
    b, c_el, c_ea, c_pa, mu_l, mu_a = (system.params[name] for name in NAMES)
    rng, root = np.random.default_rng(1), np.linalg.cholesky(system.sigma)
    out = np.empty((steps + 1, 3, n))
    out[0] = START[:, None]
    for t in range(steps):
        larvae, pupae, adults = out[t]
        errors = root @ rng.standard_normal((2, n))
        recruits = b * adults * np.exp(-c_el * larvae - c_ea * adults)
        out[t + 1, 0] = np.maximum(np.sqrt(recruits) + errors[0], 0) ** 2
        out[t + 1, 1] = np.maximum(np.sqrt((1 - mu_l) * larvae) + errors[1], 0) ** 2
        out[t + 1, 2] = pupae * np.exp(-c_pa * adults) + (1 - mu_a) * adults
    return out


def noisy_simulation() -> list[Row]:
    """10,000 paths of 1,000 steps. Ours ends in a tidy table, and the rival's in a bare array."""
    system, n, steps = lpafit.published("cushing-2001"), 10_000, 1_000
    ours = functools.partial(lpafit.simulate, system, START, steps, n=n, seed=1, progress=False)
    (rival, theirs), *runs = race(
        lambda: _numpy_paths(system, n, steps), ours, lambda: ours(workers=1), rounds=10
    )
    rows = []
    for (seconds, table), label in zip(runs, ("all cores", "one core"), strict=True):
        assert np.allclose(table[["L", "P", "A"]].mean(), theirs.mean(axis=(0, 2)), rtol=0.005)
        work = f"noisy simulation, 10,000 paths of 1,000 steps, {label}"
        rows.append((work, "vectorised NumPy", seconds, rival, 2.0))
    return rows


def users_model() -> list[Row]:
    """The LPA equations as a user would write them, against the built-in model."""
    model = lpafit.Model(
        "my beetles",
        parameters={name: {"start": 0.1} for name in NAMES} | {"V": {"value": 1}},
        next={
            "larvae": "b * adults * exp(-(c_el * larvae + c_ea * adults) / V)",
            "pupae": "larvae * (1 - mu_l)",
            "adults": "pupae * exp(-c_pa * adults / V) + adults * (1 - mu_a)",
        },
    )
    own, built_in = _parameter_sets(model), _parameter_sets()
    works = (functools.partial(_our_exponents, batch, 20_000) for batch in (own, built_in))
    (seconds, ours), (rival, theirs) = race(*works, rounds=20)
    _agree(ours, theirs)
    # Equal, to within the 5% by which two timings of one thing differ.
    return [("a user's model, largest exponent", "the built-in model", seconds, rival, 0.95)]


def regime_map() -> list[Row]:
    """The Arnold tongues of the LPA model on a grid of 500 x 500, against a limit of a minute."""
    system = lpafit.published("cushing-2001")
    between = {"mu_a": (0.0, 1.0), "c_pa": (0.0, 1.0)}
    lpafit.regime_map(system, between, size=8, progress=False)
    begin = time.perf_counter()
    table = lpafit.regime_map(system, between, size=500, progress=False).table
    seconds = time.perf_counter() - begin
    sample = table.sample(200, random_state=0)
    sets = sample.assign(**{k: system.params[k] for k in NAMES if k not in between})[list(NAMES)]
    theirs = np.array([_scalar_exponent(p.copy(), 20_000) for p in sets.to_numpy()])
    _agree(sample["lyapunov"].to_numpy(), theirs)
    return [("regime map, 500 x 500", "a limit of one minute", seconds, 60.0, 1.0)]
