"""How often `choose` finds the true model: `python benchmarks/choosing.py [--series 30] [--all]`.

Series are simulated here in plain NumPy, and share no code with lpafit. The candidates are three
models and the random walk, under environmental noise, with and without counting error. With
`--all` they are the default ones, which takes several times as long.

A cycle or chaos is claimed by the Ricker fit alone if that is its attractor at the estimates, and
by the choice if `classify` gives them over half of the weight. No truth here has a cycle, and only
one has chaos.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import lpafit

CENSUSES = 30
MODELS = ["ricker", "beverton-holt", "gompertz"]
RESTLESS = ["cycle", "loop", "chaos"]


class Truth(NamedTuple):
    model: str
    growth: Callable[[float], float]  # the factor by which a count grows
    start: float
    sd: float  # of the process, on the log scale
    error: float = 0.0  # of the counting


TRUTHS = {
    "Beverton-Holt, from 1% of K": Truth("beverton-holt", lambda n: 20 / (1 + 0.019 * n), 10, 0.2),
    "Ricker, equilibrium": Truth("ricker", lambda n: np.exp(1.5 * (1 - n / 1000)), 300, 0.2),
    "Ricker, chaos": Truth("ricker", lambda n: np.exp(3 * (1 - n / 1000)), 300, 0.1),
    "Gompertz, counted with error": Truth("gompertz", lambda n: (n / 1000) ** -0.3, 100, 0.15, 0.2),
    "random walk": Truth("exponential", lambda n: 1.0, 1000, 0.2),
}


def simulated(truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    n = [truth.start]
    for _ in range(CENSUSES - 1):
        n.append(n[-1] * truth.growth(n[-1]) * np.exp(rng.normal(0, truth.sd)))
    counts = n * np.exp(rng.normal(0, truth.error, CENSUSES))
    return pd.DataFrame({"time": np.arange(CENSUSES), "N": counts})


def trial(truth: Truth, seed: int, everything: bool) -> dict[str, float]:
    table = simulated(truth, np.random.default_rng(seed))
    few = {} if everything else {"models": MODELS, "noise": "environmental"}
    choice = lpafit.choose(table, held_out=0, workers=1, progress=False, **few)
    shares = lpafit.classify(choice, n=40, seed=seed, workers=1, progress=False).shares
    alone = lpafit.attractor(choice.fits["ricker, environmental"].system(), truth.start).kind
    return {
        "true model first": choice.weights.index[0] == truth.model,
        "its mean weight": choice.weights[truth.model],
        "counting error first": choice.table["observation"].iloc[0] != "none",
        "cycle or chaos: Ricker alone": alone in RESTLESS,
        "cycle or chaos: choice": shares["share"][shares["kind"].isin(RESTLESS)].sum() > 0.5,
        "chaos: Ricker alone": alone == "chaos",
        "chaos: choice": shares["share"][shares["kind"] == "chaos"].sum() > 0.5,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=30, help="for each truth")
    parser.add_argument("--all", action="store_true", help="use the default candidates")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", lpafit.LpafitWarning)
    for name, truth in TRUTHS.items():
        began = time.process_time()
        trials = pd.DataFrame([trial(truth, seed, asked.all) for seed in range(asked.series)])
        print(f"{name}: {asked.series} series, {time.process_time() - began:.0f} CPU seconds")
        print(trials.mean().round(2).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
