"""State-space work on one core, beside pypomp and TMB. Times are of the processor.

Both rivals are optional, and their rows are left out without them. pypomp is run by the Python
that PYPOMP_PYTHON names, or else by this one; TMB by `Rscript`. Each is tried under several
settings, and gets its best.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from counting_error import BEETLES, FIRST, SAMPLED, beetles
from scipy import special, stats
from timing import Row, timed

import lpafit

RIVALS = Path(__file__).parent / "rivals"
PYTHON = os.environ.get("PYPOMP_PYTHON", sys.executable)
QUIET: dict[str, Any] = {"workers": 1, "progress": False}
RICKER: dict[str, Any] = {
    "noise": "environmental",
    "fixed": {"c": 1},
    "observation": "poisson",
    "detection": "estimate",
    "initial": {"N": 7},
}
SWARMS = [1024, 4096, 16384]
ERROR = 0.1  # the standard deviation of the llf that is to be reached
SEARCHES = [(100, 20, 0.05), (100, 50, 0.03), (200, 20, 0.05), (200, 50, 0.03), (500, 30, 0.03)]


def _works(*command: str) -> bool:
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


def _pypomp(**request: Any) -> list[dict[str, Any]]:
    """The answer under each of the settings, in single and then in double precision."""
    answers = []
    for double in ("0", "1"):
        done = subprocess.run(
            [PYTHON, RIVALS / "with_pypomp.py"],
            input=json.dumps(request),
            env=os.environ | {"JAX_ENABLE_X64": double},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        answers += json.loads(done.stdout.splitlines()[-1])
    return answers


def _cpu(work: Any) -> tuple[float, Any]:
    return timed(work, clock=time.process_time)


def _grow(rng: np.random.Generator, logs: list[float], n: int) -> np.ndarray:
    """n simulated series of 51 counts, given ln b, ln share and ln sd."""
    (b, share, sd), states = np.exp(logs), [np.full(n, 7.0)]
    for _ in range(50):
        states.append(b * states[-1] * np.exp(rng.normal(-states[-1], sd)))
    return rng.poisson(share * np.transpose(states))


def ricker_series() -> pd.DataFrame:
    """The simulated example of King, Nguyen and Ionides (2016) if it is at hand, or one like it."""
    if folder := os.environ.get("LPAFIT_DATA"):
        return pd.read_csv(Path(folder, "pomp_ricker.csv")).rename(columns={"y": "N"})
    [counts] = _grow(np.random.default_rng(0), [3.8, math.log(10), math.log(0.3)], 1)
    return pd.DataFrame({"time": range(len(counts)), "N": counts})


def _logs(fit: lpafit.Fit) -> dict[str, float]:
    values = [*fit.params, fit.sigma["all"].iloc[0, 0] ** 0.5]
    return dict(zip(["log_b", "log_share", "log_sd"], np.log(values), strict=True))


def _on_grid(counts: np.ndarray, log_b: float, log_share: float, log_sd: float) -> float:
    """The exact llf, by a grid in ln N that is finest about the peaks."""
    edges = log_b - 1 + np.sinh(np.linspace(-4.3, 2, 801))
    logs, share = (edges[1:] + edges[:-1]) / 2, math.exp(log_share)
    before = np.append(logs, math.log(7))[:, None]
    steps = np.diff(special.ndtr((edges - log_b - before + np.exp(before)) / math.exp(log_sd)))
    belief, llf = steps[-1], stats.poisson.logpmf(counts[0], share * 7)
    for chances in stats.poisson.pmf(counts[1:, None], share * np.exp(logs)):
        total = belief @ chances + 1e-300
        belief, llf = (belief * chances / total) @ steps[:-1], llf + math.log(total)
    return float(llf)


def _particle_rows(name: str, fit: lpafit.Fit, theta: dict[str, float]) -> list[Row]:
    counts = fit.data[list(fit.model.stages)].to_dict("list")
    settings = [(n, 2**19 // n) for n in SWARMS]
    theirs = _pypomp(
        work="filters", model=name.lower(), counts=counts, thetas=theta, settings=settings
    )
    step = min(one["seconds"] / n for one, n in zip(theirs, 2 * SWARMS, strict=True))
    # Their variance is inversely as the particles. The smaller swarms measure it, over more runs.
    sized = [np.var(one["llf"]) * n for one, n in zip(theirs, 2 * SWARMS, strict=True)]
    precise = step * np.median(sized) / ERROR**2

    def run(particles: int, seed: int = 0) -> lpafit.ParticleFilter:
        return lpafit.particle_filter(fit, particles=particles, seed=seed, **QUIET)

    seconds, exact = _cpu(lambda: run(4096))
    runs = theirs[-1]["llf"]
    gap = special.logsumexp(runs, b=1 / len(runs)) - exact.llf
    assert abs(gap) < 4 * math.hypot(exact.stderr, stats.sem(runs))
    few = next(
        n
        for n in (64, 128, 256, 512, *SWARMS)
        if np.mean([(run(n, seed).llf - exact.llf) ** 2 for seed in range(1, 41)]) < ERROR**2
    )
    million, quick = 1e6 / len(fit.data), _cpu(lambda: run(few))[0]
    return [
        (
            f"a million particle steps, {name}",
            "pypomp",
            seconds / 8 / 4096 * million,
            step * million,
            5,
        ),
        (f"the llf to an sd of {ERROR}, {name}", "pypomp", quick, precise, 10),
    ]


def particles() -> list[Row]:
    """The Ricker series, and one simulated beetle culture with a Poisson count of half."""
    if not _works(PYTHON, "-c", "import pypomp"):
        return []
    fit, table = lpafit.fit(ricker_series(), "ricker", **RICKER), beetles(np.random.default_rng(0))
    rows = _particle_rows("Ricker", fit, _logs(fit))
    fit = lpafit.fit(table[table["culture"] == 12], fixed=BEETLES, initial=FIRST, **SAMPLED)
    [sigma] = fit.sigma.values()
    (s11, _), (s21, s22) = np.linalg.cholesky(sigma.iloc[:2, :2] + 1e-12 * np.eye(2))
    theta = BEETLES | {"c_pa": 0.35, "mu_a": 0.96, "s11": s11, "s21": s21, "s22": s22}
    return rows + _particle_rows("LPA", fit, theta)


def whole_fit() -> list[Row]:
    """Ours is from the data alone. Each of theirs starts within a factor of 2 of the answer."""
    if not _works(PYTHON, "-c", "import pypomp"):
        return []
    table, rng = ricker_series(), np.random.default_rng(0)
    seconds, fit = _cpu(lambda: lpafit.fit(table, "ricker", **RICKER))
    counts, best = table["N"].to_numpy(), _logs(fit)
    starts = [{k: v + rng.uniform(-1, 1) * math.log(2) for k, v in best.items()} for _ in range(16)]
    theirs = _pypomp(
        work="searches",
        model="ricker",
        counts={"N": counts.tolist()},
        thetas=starts,
        settings=SEARCHES,
    )
    ours = _on_grid(counts, **best)
    ends = np.array([[_on_grid(counts, **end) for end in one["ends"]] for one in theirs])
    assert ours > ends.max() - 0.05
    good = (ends > ours - 0.5).sum(axis=1)
    rival = min(one["seconds"] / n for one, n in zip(theirs, good, strict=True) if n)
    return [("a whole fit, with its search and check", "pypomp's mif", seconds, rival, 2)]


def refits() -> list[Row]:
    """Ours grows its replicates too. TMB refits a fifth as many, from the estimates."""
    if not _works("Rscript", "-e", "library(TMB)"):
        return []
    fit = lpafit.fit(ricker_series(), "ricker", **RICKER)
    seconds, draws = _cpu(lambda: lpafit.bootstrap(fit, 1000, seed=1, **QUIET))
    logs = list(_logs(fit).values())
    # The folder is kept, since TMB takes a minute to compile.
    folder = Path(tempfile.gettempdir(), "lpafit-benchmark-tmb")
    folder.mkdir(exist_ok=True)
    shutil.copy2(RIVALS / "ricker.cpp", folder)
    np.savetxt(folder / "replicates.csv", _grow(np.random.default_rng(1), logs, 200), "%d", ",")
    command = ["Rscript", str(RIVALS / "with_tmb.R"), *map(str, logs)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    theirs = pd.read_csv(folder / "estimates.csv", header=None).dropna().to_numpy()[:, :2]
    ours = np.log(draws.params.to_numpy())
    assert len(theirs) > 180
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.3 * ours.std(axis=0)).all()
    assert np.allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.2)
    return [("1,000 state-space refits", "TMB", seconds, 5 * float(done.stdout.split()[-1]), 30)]
