"""Measure lpafit beside its rivals: `python benchmarks/run.py [NAME ...]`.

Each benchmark asserts that the answers agree. A slow rival may do a part of the work, and its time
is then scaled up. pynamicalsys, pypomp and TMB are optional: a rival's rows are left out unless it
is installed. Prints the tables of docs/speed.md.
"""

import os
import sys

# The rivals get one core, as we do.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import dynamics
import filters
import inference
import library
import processes
import scaling
import surveys
from timing import census

BENCHMARKS = {
    work.__name__: work
    for work in (
        dynamics.largest_exponent,
        dynamics.classification,
        inference.bootstrap,
        inference.mcmc,
        dynamics.noisy_simulation,
        dynamics.users_model,
        library.library_steps,
        inference.threads,
        dynamics.regime_map,
        filters.particles,
        filters.whole_fit,
        filters.refits,
        surveys.whole_gpdd,
        surveys.counting_error,
        processes.commands,
        scaling.draws_and_steps,
        scaling.rows,
        scaling.filters_and_series,
    )
}


def main(names: list[str]) -> None:
    if set(names) - set(BENCHMARKS):
        sys.exit(f"Choose from: {', '.join(BENCHMARKS)}.")
    print(f"The census is {census()}. The ratio is the rival's time over ours.\n")
    print("| work | rival | ours, s | rival, s | ratio | aim | met |\n" + "|---" * 7 + "|")
    for name in names or BENCHMARKS:
        for work, rival, ours, theirs, aim in BENCHMARKS[name]():
            ratio = theirs / ours
            figures = " | ".join(f"{x:.3g}" for x in (ours, theirs, ratio, aim))
            print(
                f"| {work} | {rival} | {figures} | {'yes' if ratio >= aim else 'no'} |", flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:])
