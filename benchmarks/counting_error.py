"""State-space fits, measured: `python benchmarks/counting_error.py coverage | speed | gpdd`.

Prints the figures of docs/counting-error.md. The censuses are simulated here in plain NumPy, so
that no fault of the package can cancel itself out. `coverage` adds a line to its file for each
census as it is fitted, and goes on from what the file holds.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lpafit

BEETLES = {"b": 10.45, "c_el": 0.01731, "c_ea": 0.0131, "mu_l": 0.2}
FIRST = {"L": 250.0, "P": 5.0, "A": 100.0}
SIGMA = [[2.332, 0.007097], [0.007097, 0.2374]]
RECRUITS = "b * (1 - mu_l)"
GOMPERTZ = {
    "a": 0.4,
    "c": 0.8,
    "N.error": 0.48,
}  # much like the redstart, with a process sd of 0.31
SAMPLED = {"observation": "poisson", "detection": 0.5}
LOGNORMAL = {"noise": "environmental", "observation": "lognormal", "initial": "stationary"}


def beetles(rng: np.random.Generator) -> pd.DataFrame:
    """The 21 manipulated cultures of `hunt`, with a Poisson count of half of each stage."""
    c_pa = np.repeat([0, 0.05, 0.1, 0.25, 0.35, 0.5, 1], 3)
    b, c_el, c_ea, mu_l = BEETLES.values()
    states = [np.tile(list(FIRST.values()), (len(c_pa), 1))]
    for _ in range(40):
        larvae, pupae, adults = states[-1].T
        expected = [b * adults * np.exp(-c_el * larvae - c_ea * adults), (1 - mu_l) * larvae]
        roots = np.sqrt(expected).T + rng.multivariate_normal([0, 0], SIGMA, len(c_pa))
        adults = pupae * np.exp(-c_pa * adults) + 0.04 * adults
        states.append(np.column_stack([np.maximum(roots, 0) ** 2, adults]))
    counts = rng.poisson(0.5 * np.swapaxes(states, 0, 1)).reshape(-1, 3)
    culture, step = np.divmod(np.arange(len(counts)), len(states))
    table = pd.DataFrame(counts, columns=list(FIRST))
    return table.assign(culture=culture, time=step, c_pa=c_pa[culture], mu_a=0.96)


def gompertz(rng: np.random.Generator) -> pd.DataFrame:
    (a, c, error), sd = GOMPERTZ.values(), 0.31
    logs = [rng.normal(a / (1 - c), sd / np.sqrt(1 - c**2))]
    for _ in range(29):
        logs.append(rng.normal(a + c * logs[-1], sd))
    return pd.DataFrame({"time": range(30), "N": np.exp(rng.normal(logs, error))})


class Design(NamedTuple):
    census: Callable[[np.random.Generator], pd.DataFrame]
    model: str
    truth: dict[str, float]
    options: dict[str, Any]
    profiled: tuple[str, ...] = ()  # the estimates whose profile intervals are taken too


DESIGNS = {
    "all stages": Design(beetles, "lpa", BEETLES, SAMPLED),
    "pupae hidden": Design(beetles, "lpa", BEETLES, SAMPLED | {"hidden": "P"}),
    "adults alone": Design(beetles, "lpa", BEETLES, SAMPLED | {"hidden": ["L", "P"]}),
    "adults alone, first state given": Design(
        beetles, "lpa", BEETLES, SAMPLED | {"hidden": ["L", "P"], "initial": FIRST}
    ),
    "gompertz": Design(gompertz, "gompertz", GOMPERTZ, LOGNORMAL),
    "gompertz, profiles": Design(gompertz, "gompertz", GOMPERTZ, LOGNORMAL, ("c", "N.error")),
    "gompertz, error known": Design(
        gompertz, "gompertz", GOMPERTZ, LOGNORMAL | {"fixed": {"N.error": GOMPERTZ["N.error"]}}
    ),
}


def _rows(design: Design, found: lpafit.Fit) -> Iterator[dict[str, Any]]:
    ends = found.conf_int()
    for name, estimate in found.params.items():
        row = {"quantity": name, "truth": design.truth[name], "estimate": estimate}
        yield row | {"interval": "t", **ends.loc[name]}
        if name in design.profiled:
            own = lpafit.profile(found, name, points=2)
            yield row | {"interval": "profile", "lower": own.lower, "upper": own.upper}
    if design.model == "lpa":
        truth = BEETLES["b"] * (1 - BEETLES["mu_l"])
        own = lpafit.derive(found, RECRUITS)[["estimate", "lower", "upper"]]
        yield {"quantity": RECRUITS, "truth": truth, "interval": "t", **own}


def trial(job: tuple[str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    name, seed = job
    design = DESIGNS[name]
    table, started = design.census(np.random.default_rng(seed)), time.process_time()
    found = lpafit.fit(table, design.model, **design.options)
    record = found._likelihood.record
    facts = {
        "seconds": time.process_time() - started,
        "converged": found.converged,
        "corrected": record["verdict"] == "corrected",
        "unsure": record["verdict"] not in ("exact", "agrees", "corrected"),
        "rivals": len(found.optima) > 1,
        "no error": found.params.get("N.error") == 0,
        "no noise": all((np.diag(own) == 0).any() for own in found.sigma.values()),
    }
    return {"design": name, "seed": seed, "facts": facts, "rows": list(_rows(design, found))}


def coverage(path: Path, names: list[str], seeds: range, workers: int) -> None:
    def done() -> list[dict[str, Any]]:
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    have = {(one["design"], one["seed"]) for one in done()}
    jobs = [(name, seed) for seed in seeds for name in names if (name, seed) not in have]
    with ProcessPoolExecutor(workers) as pool, path.open("a") as file:
        for one in (pool.map if workers > 1 else map)(trial, jobs):
            print(json.dumps(one, default=float), file=file, flush=True)
    trials = done()
    rows = pd.DataFrame([{"design": one["design"], **row} for one in trials for row in one["rows"]])
    # An interval that is not given is a miss.
    rows["covered"] = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    table = rows.groupby(["design", "quantity", "interval"], sort=False).agg(
        censuses=("covered", "size"),
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        median=("estimate", "median"),
        sd=("estimate", "std"),
        coverage=("covered", "mean"),
    )
    facts = pd.DataFrame([one["facts"] for one in trials], [one["design"] for one in trials])
    print(table.to_string(float_format="{:.4g}".format), end="\n\n")
    print(facts.astype(float).groupby(level=0, sort=False).mean().round(3).to_string())


def _seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The least processor time of a few runs, so that compiling is left out."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def speed() -> None:
    series, table = gompertz(np.random.default_rng(0)), beetles(np.random.default_rng(0))
    counts = series.assign(N=np.random.default_rng(1).poisson(series["N"]))
    hidden = lpafit.fit(table, **DESIGNS["pupae hidden"].options)
    poisson = LOGNORMAL | {"observation": "poisson"}
    works: dict[str, Callable[[], Any]] = {
        "one series, lognormal": lambda: lpafit.fit(series, "gompertz", **LOGNORMAL),
        "one series, poisson": lambda: lpafit.fit(counts, "gompertz", **poisson),
        "sampled beetles": lambda: lpafit.fit(table, **SAMPLED),
        "pupae hidden": lambda: lpafit.fit(table, **DESIGNS["pupae hidden"].options),
        "100 refits of those": lambda: lpafit.bootstrap(hidden, 100, seed=0, workers=1),
        "particle_filter of those": lambda: lpafit.particle_filter(hidden, seed=0, workers=1),
    }
    for name, work in works.items():
        print(f"{name}: {_seconds(work, 5 if 'series' in name else 2):.2f} s", flush=True)


def gpdd() -> None:
    """Against the reference fits in the folder that LPAFIT_DATA names."""
    reference = pd.read_csv(Path(os.environ["LPAFIT_DATA"], "gpdd_gompertz_fits.csv"), index_col=0)
    table = lpafit.read_census("gpdd", "gompertz", select={"MainID": reference.index.tolist()})
    rows = {}
    for name, own in table[["culture", "time", "N"]].groupby("culture", observed=True):
        started = time.process_time()
        found = lpafit.fit(own, "gompertz", **LOGNORMAL)
        seconds, short = time.process_time() - started, reference["llf"][int(name)] - found.llf
        rows[name] = (short, seconds, found.converged, len(found.optima) > 1)
    results = pd.DataFrame.from_dict(
        rows, "index", columns=["short", "seconds", "converged", "rivals"]
    )
    print(results[results["short"] > 0.01])
    print(
        f"{(results['short'] <= 0.01).sum()} of {len(results)} reach the reference's llf less "
        f"0.01; {results['converged'].sum()} converged; {results['rivals'].sum()} have rival "
        f"optima; a fit takes a median {results['seconds'].median():.2f} s."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "speed", "gpdd"])
    parser.add_argument("--design", action="append", choices=list(DESIGNS))
    parser.add_argument("--censuses", type=int, default=200)
    parser.add_argument("--file", type=Path, default=Path("counting-error.jsonl"))
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.study == "coverage":
        coverage(given.file, given.design or list(DESIGNS), range(given.censuses), given.workers)
    elif given.study == "speed":
        speed()
    else:
        gpdd()
