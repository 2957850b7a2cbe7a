"""The designs of the calibration study. They are plain NumPy, and share no code with lpafit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

# Takes states (..., cultures, stages) one step on.
Step = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Design:
    """An experiment, and how it is analysed."""

    model: str
    stages: list[str]
    truth: dict[str, float]
    start: np.ndarray  # (cultures, stages)
    censuses: int
    # Makes the step of one experiment, whose cultures may have parameters of their own.
    dynamics: Callable[[np.random.Generator], Step]
    # By the name of each way of fitting: its options, and what is drawn from it.
    analyses: dict[str, tuple[dict[str, Any], list[str]]]
    trials: int  # how many censuses are simulated
    slow_trials: int  # on how many of them MCMC and the bootstrap of cultures are run
    columns: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] = field(
        default=lambda table, rng: table
    )

    def census(self, step: Step, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        """A simulated census, and its last states."""
        states = [self.start.astype(float)]
        for _ in range(self.censuses - 1):
            states.append(step(states[-1], rng))
        table = pd.DataFrame(np.concatenate(np.stack(states, axis=1)), columns=self.stages)
        table["culture"] = np.repeat(np.arange(len(self.start)), self.censuses).astype(str)
        table["time"] = np.tile(np.arange(self.censuses), len(self.start))
        return self.columns(table, rng), states[-1]


def _on_logs(mean: np.ndarray, sd: float, rng: np.random.Generator) -> np.ndarray:
    return mean * np.exp(sd * rng.standard_normal(mean.shape))


def _on_roots(mean: np.ndarray, sd: Any, rng: np.random.Generator) -> np.ndarray:
    return np.rint(np.maximum(np.sqrt(mean) + sd * rng.standard_normal(mean.shape), 0) ** 2)


def _series(censuses: int, trials: int) -> Design:
    return Design(
        model="ricker",
        stages=["N"],
        truth={"b": np.exp(0.6), "c": 0.0012},
        start=np.array([[500]]),
        censuses=censuses,
        dynamics=lambda _: lambda n, rng: _on_logs(n * np.exp(0.6 - 0.0012 * n), 0.25, rng),
        analyses={"environmental": ({"noise": "environmental"}, ["bootstrap", "posterior"])},
        trials=trials,
        slow_trials=trials // 3,
    )


def _competing(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    mean = x * np.exp([1.0, 0.8] - x @ np.array([[0.005, 0.002], [0.0015, 0.004]]).T)
    return _on_roots(mean, 0.6 * (x > 0), rng)


def _unlike(rng: np.random.Generator) -> Step:
    b = 6 * np.exp(0.15 * rng.standard_normal((6, 1)))
    return lambda n, rng: _on_logs(b * n * np.exp(-0.01 * n), 0.15, rng)


_HUNT = {
    "b": 10.45,
    "c_el": 0.01731,
    "c_ea": 0.0131,
    "c_pa": 0.004619,
    "mu_l": 0.2,
    "mu_a": 0.007629,
}
_IMPOSED = np.repeat([np.nan, 0, 0.05, 0.1, 0.25, 0.35, 0.5, 1], 3)  # c_pa; NaN in the controls
_CONTROL = np.isnan(_IMPOSED)


def _beetles(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    b, c_el, c_ea, c_pa, mu_l, mu_a = _HUNT.values()
    c_pa, mu_a = np.where(_CONTROL, c_pa, _IMPOSED), np.where(_CONTROL, mu_a, 0.96)
    larvae, pupae, adults = np.moveaxis(x, -1, 0)
    means = [
        b * adults * np.exp(-c_el * larvae - c_ea * adults),
        (1 - mu_l) * larvae,
        pupae * np.exp(-c_pa * adults) + (1 - mu_a) * adults,
    ]
    variances = np.where(_CONTROL[:, None], (1.621, 0.7375, 0.01212), (2.332, 0.2374, 0))
    return _on_roots(np.stack(means, axis=-1), np.sqrt(variances), rng)


def _as_hunt(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """With what was imposed, and the dead adults of the controls."""
    culture, before = table["culture"].astype(int), table.groupby("culture")["A"].shift()
    dead = rng.binomial(before.fillna(0).astype(int), _HUNT["mu_a"])
    return table.assign(
        DA=np.where(_CONTROL[culture] & before.notna(), dead, np.nan),
        c_pa=_IMPOSED[culture],
        mu_a=np.where(_CONTROL[culture], np.nan, 0.96),
    )


DESIGNS = {
    "series-15": _series(15, trials=600),
    "series-25": _series(25, trials=360),
    "two-species": Design(
        model="competition",
        stages=["X", "Y"],
        truth={"r1": 1.0, "r2": 0.8, "a11": 0.005, "a12": 0.002, "a21": 0.0015, "a22": 0.004},
        start=np.array([[10, 0], [0, 10], [10, 10]]),
        censuses=15,
        dynamics=lambda _: _competing,
        analyses={"default": ({}, ["bootstrap"])},
        trials=150,
        slow_trials=0,
    ),
    "small-counts": Design(
        model="ricker",
        stages=["N"],
        truth={"b": 3.0, "c": 0.2},
        start=np.full((10, 1), 5),
        censuses=25,
        dynamics=lambda _: lambda n, rng: 1.0 * rng.poisson(3 * n * np.exp(-0.2 * n)),
        analyses={"default": ({}, []), "poisson": ({"noise": "poisson"}, [])},
        trials=300,
        slow_trials=0,
    ),
    "random-walk": Design(
        model="gompertz",
        stages=["N"],
        truth={"c": 1.0},
        start=np.array([[500]]),
        censuses=30,
        dynamics=lambda _: lambda n, rng: _on_logs(n, 0.2, rng),
        analyses={"environmental": ({"noise": "environmental"}, ["bootstrap"])},
        trials=100,
        slow_trials=0,
    ),
    "unlike-cultures": Design(
        model="ricker",
        stages=["N"],
        truth={"b": 6.0, "c": 0.01},
        start=np.full((6, 1), 20),
        censuses=20,
        dynamics=_unlike,
        analyses={"environmental": ({"noise": "environmental"}, ["bootstrap", "cultures"])},
        trials=120,
        slow_trials=120,
    ),
    "hunt": Design(
        model="lpa",
        stages=["L", "P", "A"],
        truth=_HUNT,
        start=np.tile([250, 5, 100], (24, 1)),
        censuses=41,
        dynamics=lambda _: _beetles,
        columns=_as_hunt,
        analyses={
            "default": ({}, ["bootstrap"]),
            "counts": ({"method": "counts"}, []),
        },
        trials=150,
        slow_trials=0,
    ),
}
