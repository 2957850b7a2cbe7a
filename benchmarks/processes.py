"""The time and memory of whole commands, as a user meets them. These run on Unix only."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import Row, census

LPAFIT = [sys.executable, "-m", "lpafit"]


# A child's peak memory starts from its parent's, so a small process stands between.
LAUNCHER = """
import resource, subprocess, sys, time
begin = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - begin, peak / (2**20 if sys.platform == "darwin" else 2**10))
"""


def measure(command: list, **environment: str) -> tuple[float, float, str]:
    """A process's seconds, its peak memory in MB, and what it said on standard error."""
    launch = [sys.executable, "-c", LAUNCHER, *command]
    done = subprocess.run(launch, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seconds, memory = map(float, done.stdout.split())
    return seconds, memory, done.stderr


def commands() -> list[Row]:
    """`fit` and the report, on an empty cache and on a warm one."""
    fit, imports = [*LPAFIT, "fit", census()], "import pandas, numba, scipy.optimize"
    with tempfile.TemporaryDirectory() as folder:
        cold, _, said = measure(fit, LPAFIT_CACHE=folder)
        assert "Compiling" in said
        pairs = [
            (measure(fit, LPAFIT_CACHE=folder), measure([sys.executable, "-c", imports]))
            for _ in range(9)
        ]
        assert not any(ours[2] for ours, _ in pairs)
        warm, rival = (min(run[0] for run in runs) for runs in zip(*pairs, strict=True))
        report = [*LPAFIT, "report", census(), "--seed", "1", "-o", Path(folder) / "r.html"]
        measure(report, LPAFIT_CACHE=folder)
        whole, memory, said = measure(report, LPAFIT_CACHE=folder)
        assert "Compiling" not in said
        main = measure([*fit, "--bootstrap", "2000"], LPAFIT_CACHE=folder)[0]
    with tempfile.TemporaryDirectory() as folder:
        example = [*LPAFIT, "report", "example", "-o", Path(folder) / "r.html"]
        first = measure(example, LPAFIT_CACHE=folder)[0]
    return [
        ("`lpafit fit`, warm", "importing pandas, numba and scipy.optimize", warm, rival, 1 / 1.5),
        ("`lpafit fit`, empty cache", "a limit of 30 s", cold, 30.0, 1.0),
        ("`lpafit fit --bootstrap 2000`, warm", "a limit of 10 s", main, 10.0, 1.0),
        (f"`lpafit report`, warm, in {memory:.0f} MB", "a limit of 12 s", whole, 12.0, 1.0),
        ("`lpafit report example`, empty cache", "a limit of 42 s", first, 42.0, 1.0),
    ]
