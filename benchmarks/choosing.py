"""How often `choose` finds the true model: `python benchmarks/choosing.py [--series 100]`.

Series are simulated here in plain NumPy, and share no code with lpafit. The candidates are the
default ones. The Ricker fit alone claims its attractor at the estimates, and the choice claims what
`classify` gives over half of the weight. `--rows FILE` writes a row for each series.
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
REPLICATES = 40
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
    "Gompertz, counted with error": Truth("gompertz", lambda n: (n / 1000) ** -0.3, 100, 0.15, 0.2),
    "random walk": Truth("exponential", lambda n: 1.0, 1000, 0.2),
    "Ricker, 2-cycle": Truth("ricker", lambda n: np.exp(2.4 * (1 - n / 1000)), 300, 0.2),
    "Ricker, chaos": Truth("ricker", lambda n: np.exp(3 * (1 - n / 1000)), 300, 0.1),
}


def simulated(truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    n = [truth.start]
    for _ in range(CENSUSES - 1):
        n.append(n[-1] * truth.growth(n[-1]) * np.exp(rng.normal(0, truth.sd)))
    counts = n * np.exp(rng.normal(0, truth.error, CENSUSES))
    return pd.DataFrame({"time": np.arange(CENSUSES), "N": counts})


def trial(truth: Truth, seed: int) -> dict[str, object]:
    table = simulated(truth, np.random.default_rng(seed))
    choice = lpafit.choose(table, held_out=0, workers=1, progress=False)
    shares = lpafit.classify(choice, n=REPLICATES, seed=seed, workers=1, progress=False).shares
    restless = shares["share"][shares["kind"].isin(RESTLESS)].sum()
    chaos = shares["share"][shares["kind"] == "chaos"].sum()
    alone = lpafit.attractor(choice.fits["ricker, environmental"].system(), truth.start).kind
    return {
        "first": choice.weights.index[0],
        "true model first": choice.weights.index[0] == truth.model,
        "its mean weight": choice.weights[truth.model],
        "counting error first": choice.table["observation"].iloc[0] != "none",
        "a note on the walk": any("random walk" in note for note in choice.notes),
        "cycle or chaos: Ricker alone": alone in RESTLESS,
        "cycle or chaos: choice": restless > 0.5,
        "cycle or chaos: mean odds": restless,
        "chaos: Ricker alone": alone == "chaos",
        "chaos: choice": chaos > 0.5,
        "chaos: mean odds": chaos,
        "candidates": len(choice.table),
        "not ranked": (choice.table["error"] != "").sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100, help="for each truth")
    parser.add_argument("--rows", metavar="FILE")
    asked, found = parser.parse_args(), {}
    warnings.simplefilter("ignore", lpafit.LpafitWarning)
    for name, truth in TRUTHS.items():
        began = time.process_time()
        found[name] = trials = pd.DataFrame([trial(truth, seed) for seed in range(asked.series)])
        print(f"{name}: {asked.series} series, {time.process_time() - began:.0f} CPU seconds")
        print("first:", trials["first"].value_counts().to_dict())
        print(trials.mean(numeric_only=True).round(2).to_string(), end="\n\n", flush=True)
        if asked.rows:
            pd.concat(found, names=["truth", "seed"]).to_csv(asked.rows)


if __name__ == "__main__":
    main()
