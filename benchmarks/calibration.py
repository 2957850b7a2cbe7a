"""How often 95% intervals cover the truth: `python benchmarks/calibration.py [--design NAME]`.

Prints the figures of docs/calibration.md, for the simulated censuses of calibration_designs.py.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from calibration_designs import DESIGNS, Design, Step

import lpafit

AHEAD = (1, 10)
RISK = 20  # steps, within which the chance of extinction is taken
REPLICATES, RESAMPLES, PATHS, FUTURES = 1_000, 300, 1_000, 200
QUIET = {"workers": 1, "progress": False}

Scores = Iterator[tuple[str, float]]


def covered(ends: pd.DataFrame, design: Design) -> Scores:
    """An interval that is not given is a miss."""
    truth = pd.Series(design.truth)
    hits = (ends["lower"][truth.index] <= truth) & (truth <= ends["upper"][truth.index])
    yield from hits.items()
    yield "parameters", hits.mean()


def futures(step: Step, last: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(steps, futures, cultures, stages) what may truly follow the last states."""
    states = [np.tile(last, (FUTURES, 1, 1))]
    for _ in range(RISK):
        states.append(step(states[-1], rng))
    return np.array(states)


def forecast_scores(source: Any, future: np.ndarray, seed: int) -> Scores:
    """The share of true futures inside each band, leaving out counts that are certain; and the
    chance of extinction, where there is any."""
    living = future[0, 0].any(axis=1)
    risk = (future[RISK][:, living] == 0).all(axis=2).mean() if living.any() else 0.0
    steps = RISK if risk > 0.01 else max(AHEAD)
    found = lpafit.forecast(source, steps, n=PATHS, seed=seed, **QUIET)
    for ahead in AHEAD:
        bands, true = found.bands[found.bands["step"] == ahead], future[ahead].reshape(FUTURES, -1)
        inside = (bands["2.5%"].to_numpy() <= true) & (true <= bands["97.5%"].to_numpy())
        if (uncertain := np.ptp(true, axis=0) > 0).any():
            yield f"step {ahead}", inside[:, uncertain].mean()
    if steps == RISK:
        yield "P(extinct)", found.chances["extinct"][found.chances["step"] == RISK][living].mean()
        yield "true P(extinct)", risk
    yield "called a walk", any("random walk with drift" in note for note in found.notes)


def draw(kind: str, fit: lpafit.Fit, seed: int) -> lpafit.Draws:
    if kind == "posterior":
        return lpafit.mcmc(fit, seed=seed, **QUIET)
    if kind == "cultures":
        return lpafit.bootstrap(fit, RESAMPLES, kind=kind, seed=seed, **QUIET)
    return lpafit.bootstrap(fit, REPLICATES, seed=seed, **QUIET)


def trial(name: str, seed: int, slow: bool) -> tuple[list[tuple], float]:
    """Rows of (fit, source, quantity, score) for one census, and the processor time they took."""
    began, design, rows = time.process_time(), DESIGNS[name], []
    rng = np.random.default_rng([2026, list(DESIGNS).index(name), seed])
    step = design.dynamics(rng)
    table, last = design.census(step, rng)
    future = futures(step, last, rng)
    warnings.simplefilter("ignore", lpafit.LpafitWarning)
    for label, (options, kinds) in design.analyses.items():
        fit = lpafit.fit(table, design.model, **options)
        sources = {"fit": fit} | {k: draw(k, fit, seed) for k in kinds if slow or k == "bootstrap"}
        for kind, source in sources.items():
            scores = [*covered(source.conf_int(), design), *forecast_scores(source, future, seed)]
            if kind == "posterior":
                scores.append(("converged", source.converged))
            rows += [(label, kind, *score) for score in scores]
        for kind in ("percentile", "centred", "basic") if "bootstrap" in sources else ():
            ends = sources["bootstrap"].conf_int(kind=kind)
            rows += [(label, f"bootstrap, {kind}", *score) for score in covered(ends, design)]
    return rows, time.process_time() - began


def as_markdown(rows: pd.DataFrame) -> str:
    """Each mean in percent, with its Monte Carlo error from the spread among censuses."""
    groups = rows.groupby(["fit", "source", "quantity"], sort=False)["score"]
    cells = groups.agg(lambda own: f"{100 * own.mean():.1f} ± {100 * own.sem():.1f}")
    table = cells.unstack(sort=False).fillna("").reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--censuses", type=int, help="in place of each design's own number")
    parser.add_argument("--design", choices=DESIGNS, action="append")
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    with ProcessPoolExecutor(asked.workers) as pool:
        for name in asked.design or DESIGNS:
            n, slow = asked.censuses or DESIGNS[name].trials, DESIGNS[name].slow_trials
            parts = list(pool.map(trial, [name] * n, range(n), np.arange(n) < slow))
            rows = [row for own, _ in parts for row in own]
            table = pd.DataFrame(rows, columns=["fit", "source", "quantity", "score"])
            seconds = sum(took for _, took in parts)
            sizes = f"{n} simulated censuses, {min(n, slow)} for the slow draws"
            print(f"\n{name}: {sizes}; {seconds:.0f} s\n")
            print(as_markdown(table.astype({"score": float})), flush=True)


if __name__ == "__main__":
    main()
