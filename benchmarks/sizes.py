"""How often each test rejects what is true: `python benchmarks/sizes.py [--censuses 400]`.

Censuses are simulated here in plain NumPy, and share no code with lpafit. Every test is at 5%.
`diagnose` and `probe` cost more, and are run on half of the censuses.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lpafit

QUIET: dict[str, Any] = {"workers": 1, "progress": False}
LOG = {"noise": "environmental", "method": "ml"}

Step = Callable[[np.random.Generator, np.ndarray], np.ndarray]


class Design(NamedTuple):
    step: Step
    starts: list[list[float]]  # a row a culture
    censuses: int
    model: Any
    options: dict[str, Any]  # of both fits
    restricted: dict[str, Any]  # what is true, as options of the restricted fit
    full: dict[str, Any] | None = None  # if given, the restricted fit is the one diagnosed


def ricker(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    return n * np.exp(0.6 - 0.0012 * n + rng.normal(0, 0.25, n.shape))


def walk(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    return n * np.exp(rng.normal(0, 0.2, n.shape))


def shaken(rng: np.random.Generator, f: np.ndarray, sd: float) -> np.ndarray:
    return np.rint(np.maximum(rng.normal(np.sqrt(f), sd), 0) ** 2) * (f > 0)


def few(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    return shaken(rng, 3 * n * np.exp(-0.2 * n), 0.55)


def few_poisson(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    return rng.poisson(3 * n * np.exp(-0.2 * n)).astype(float)


def species(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    return shaken(rng, n * np.exp([0.8, 0.7] - n @ [[0.004, 0.002], [0.0015, 0.005]]), 0.6)


FREE = lpafit.Model(
    parameters={"r": {"start": 0.5}, "c": {"start": 0.001}}, next={"N": "N * exp(r - c * N)"}
)
PAIR = lpafit.Model(
    parameters={
        k: {"start": 0.5 if k[0] == "r" else 0.003} for k in ["r1", "r2", "a", "b", "c", "d"]
    },
    next={"X": "X * exp(r1 - a * X - b * Y)", "Y": "Y * exp(r2 - c * X - d * Y)"},
)
TRUE_C, BY_CULTURE = {"fixed": {"c": 0.0012}}, {"vary": {"r": "culture", "c": "culture"}}
JARS = [[10, 0], [0, 10], [10, 10]] * 2
DESIGNS = {
    "one series of 15": Design(ricker, [[500]], 15, FREE, LOG, TRUE_C),
    "one series of 25": Design(ricker, [[500]], 25, FREE, LOG, TRUE_C),
    "random walk of 30": Design(walk, [[100]], 30, FREE, LOG, {"fixed": {"c": 0}}),
    "8 like cultures of 12": Design(ricker, [[500]] * 8, 12, FREE, LOG, {}, BY_CULTURE),
    "small counts": Design(few, [[5]] * 10, 25, FREE, {"method": "counts"}, {"fixed": {"c": 0.2}}),
    "small Poisson counts": Design(
        few_poisson, [[5]] * 10, 25, FREE, {}, {"noise": "poisson"}, {"noise": "negative-binomial"}
    ),
    "two species": Design(species, JARS, 15, PAIR, {"method": "ml"}, {"fixed": {"b": 0.0015}}),
}


def simulate(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    states = [np.array(design.starts, float)]
    for _ in range(design.censuses - 1):
        states.append(design.step(rng, states[-1]))
    culture, times = np.indices((len(design.starts), design.censuses)).reshape(2, -1)
    table = pd.DataFrame(np.concatenate(np.stack(states, axis=1)), columns=design.model.stages)
    return table.assign(culture=culture, time=times)


def rejections(design: Design, seed: int, checked: bool) -> dict[str, bool]:
    from scipy import stats

    table = simulate(design, np.random.default_rng(seed))
    restricted, full = (
        lpafit.fit(table, design.model, **design.options, **own)
        for own in (design.restricted, design.full or {})
    )
    test = lpafit.lr_test(restricted, full, seed=seed, **QUIET)
    found = {
        "chi-square": stats.chi2.sf(test.statistic, test.df) <= 0.05,
        "lr_test": test.pvalue <= 0.05,
        "simulated": test.replicates > 0,
    }
    if checked:
        fit = restricted if design.full else full
        checks = lpafit.diagnose(fit, seed=seed)
        found |= {
            "any residual test": checks.tests["failed"].any(),
            "cultures differ": checks.cultures_differ,
            "counting error": checks.counting_error,
            "suspect": len(checks.suspects) > 0,
            "probe": lpafit.probe(fit, 300, seed=seed, **QUIET).table["failed"].any(),
            "density dependence": checks.density_dependence["shown"].all(),
        }
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--censuses", type=int, default=400)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lpafit.LpafitWarning)
    for name in arguments.designs:
        started, seeds = time.process_time(), range(arguments.censuses)
        table = pd.DataFrame([rejections(DESIGNS[name], seed, seed % 2 == 0) for seed in seeds])
        shares = ", ".join(f"{k} {v:.1%}" for k, v in table.astype(float).mean().items())
        print(f"{name} ({time.process_time() - started:.0f} s): {shares}", flush=True)


if __name__ == "__main__":
    main()
