"""How often 95% intervals cover the truth: `python benchmarks/calibration.py [--censuses 400]`.

Censuses are simulated here in plain NumPy, as whole counts with demographic noise, and share no
code with lpafit. Prints the tables of docs/calibration.md.
"""

import argparse
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

import lpafit

STAGES = ["L", "P", "A"]
NAMES = ["b", "c_el", "c_ea", "c_pa", "mu_l", "mu_a"]
AHEAD = (1, 10)
REPLICATES = 1_000
QUIET = {"workers": 1, "progress": False}


class Design(NamedTuple):
    """An experiment: `imposed` has c_pa for each culture, or NaN where nothing is imposed."""

    truth: tuple[float, ...]  # in the order of NAMES
    imposed: np.ndarray
    censuses: int
    variances: tuple[float, float, float]  # where nothing is imposed
    counts_dead: bool


DESIGNS = {
    "hunt": Design(
        (10.45, 0.01731, 0.0131, 0.004619, 0.2, 0.007629),
        np.repeat([np.nan, 0, 0.05, 0.1, 0.25, 0.35, 0.5, 1], 3),
        41,
        (1.621, 0.7375, 0.01212),
        counts_dead=True,
    ),
    "small": Design(
        (7.483, 0.012, 0.00917, 0.004139, 0.267, 0.5),
        np.full(4, np.nan),
        20,
        (1.621, 0.7375, 0.25),
        counts_dead=False,
    ),
}


def grow(design: Design, steps: int, rng: np.random.Generator) -> pd.DataFrame:
    """A simulated census of `steps` steps."""
    p, free = pd.Series(design.truth, NAMES), np.isnan(design.imposed)
    c_pa, mu_a = np.where(free, p["c_pa"], design.imposed), np.where(free, p["mu_a"], 0.96)
    sd = np.sqrt(np.where(free[:, None], design.variances, (2.332, 0.2374, 0)))
    state, dead, rows = np.tile([250.0, 5.0, 100.0], (len(free), 1)), np.nan, []
    for time in range(steps + 1):
        row = pd.DataFrame(state, columns=STAGES).assign(culture=range(len(free)), time=time)
        if design.counts_dead:
            row = row.assign(DA=dead, c_pa=design.imposed, mu_a=np.where(free, np.nan, mu_a))
        rows.append(row)
        larvae, pupae, adults = state.T
        dead = np.where(free, rng.binomial(adults.astype(int), mu_a), np.nan)
        means = [
            p["b"] * adults * np.exp(-p["c_el"] * larvae - p["c_ea"] * adults),
            (1 - p["mu_l"]) * larvae,
            pupae * np.exp(-c_pa * adults) + (1 - mu_a) * adults,
        ]
        roots = np.sqrt(np.column_stack(means)) + sd * rng.standard_normal(state.shape)
        state = np.rint(np.maximum(roots, 0) ** 2)
    return pd.concat(rows, ignore_index=True).astype({"culture": str})


def parameter_intervals(fit: lpafit.Fit, draws: dict) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "Wald", fit.conf_int()
    if fit.options["method"] != "cls":
        found = {name: lpafit.profile(fit, name, points=1) for name in fit.params.index}
        ends = {name: {"lower": one.lower, "upper": one.upper} for name, one in found.items()}
        yield "profile", pd.DataFrame(ends).T
        yield "posterior", draws["posterior"].conf_int()
    for kind in ("percentile", "basic", "bias-corrected"):
        yield f"bootstrap, {kind}", draws["bootstrap"].conf_int(kind=kind)
    if "parametric" in draws:
        yield "parametric bootstrap, percentile", draws["parametric"].conf_int()


def forecast_hits(source: object, future: pd.DataFrame, seed: int) -> dict[str, float]:
    """For each step ahead and stage, the share of cultures whose count is inside its band."""
    bands = lpafit.forecast(source, max(AHEAD), n=REPLICATES, seed=seed, **QUIET).bands
    both = bands[bands["step"].isin(AHEAD)].merge(future, on=["culture", "time", "stage"])
    hit = both["value"].between(both["2.5%"], both["97.5%"])
    shares = hit.groupby([both["step"], both["stage"]], sort=False).mean()
    return {f"{stage}, step {step}": share for (step, stage), share in shares.items()}


def one_census(name: str, seed: int) -> list[tuple]:
    """Rows of (table, method, interval, quantity, covered). An interval not given is a miss."""
    design, rows = DESIGNS[name], []
    whole = grow(design, design.censuses - 1 + max(AHEAD), np.random.default_rng([2026, seed]))
    seen, truth = whole[whole["time"] < design.censuses], pd.Series(design.truth, NAMES)
    future = whole.melt(["culture", "time"], STAGES, "stage").astype({"time": float})
    warnings.simplefilter("ignore", lpafit.LpafitWarning)
    for method in ("cls", "ml", "counts"):
        fit, random = lpafit.fit(seen, method=method), {"seed": seed, **QUIET}
        draws = {"bootstrap": lpafit.bootstrap(fit, REPLICATES, **random)}
        if method == "cls":
            draws["parametric"] = lpafit.bootstrap(fit, REPLICATES, kind="parametric", **random)
        else:
            draws["posterior"] = lpafit.mcmc(fit, **random)
        for label, ends in parameter_intervals(fit, draws):
            hits = (ends["lower"][truth.index] <= truth) & (truth <= ends["upper"][truth.index])
            rows += [("parameters", method, label, *hit) for hit in hits.items()]
        best = "bootstrap" if method == "cls" else "posterior"
        for label, source in {"fit alone": fit, best: draws[best]}.items():
            hits = forecast_hits(source, future, seed)
            rows += [("forecasts", method, label, *hit) for hit in hits.items()]
    return rows


def as_markdown(rows: pd.DataFrame) -> str:
    """Coverage in percent, with its Monte Carlo error from the spread among censuses."""
    groups = rows.groupby(["method", "interval", "quantity"], sort=False)["covered"]
    cells = groups.agg(lambda hit: f"{100 * hit.mean():.1f} ± {100 * hit.sem():.1f}")
    table = cells.unstack(sort=False).reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--censuses", type=int, default=400)
    parser.add_argument("--design", choices=DESIGNS, action="append")
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    columns = ["table", "method", "interval", "quantity", "covered"]
    for name in asked.design or DESIGNS:
        with ProcessPoolExecutor(asked.workers) as pool:
            parts = pool.map(one_census, [name] * asked.censuses, range(asked.censuses))
            rows = pd.DataFrame([row for part in parts for row in part], columns=columns)
        for table, own in rows.astype({"covered": float}).groupby("table", sort=False):
            print(f"\n{name}, {table}, {asked.censuses} simulated censuses:\n")
            print(as_markdown(own), flush=True)


if __name__ == "__main__":
    main()
