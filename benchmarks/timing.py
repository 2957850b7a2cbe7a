"""What the benchmarks share."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

# The work, its rival, our seconds, the rival's seconds, and the least ratio of theirs to ours.
Row = tuple[str, str, float, float, float]
Clock = Callable[[], float]


def census() -> str:
    """The real route-to-chaos census if it is at hand; else the simulated one of its design."""
    return "hunt" if os.environ.get("LPAFIT_DATA") else "example"


def race(
    *works: Callable[[], Any], rounds: int = 5, clock: Clock = time.perf_counter
) -> list[tuple[float, Any]]:
    """Each work's best time and its answer, after a round to warm up.

    They take turns, so that a busy spell of the machine meets them all.
    """
    answers, best = [work() for work in works], [math.inf] * len(works)
    for _ in range(rounds):
        for i, work in enumerate(works):
            answers[i] = None
            begin = clock()
            answers[i] = work()
            best[i] = min(best[i], clock() - begin)
    return list(zip(best, answers, strict=True))


def timed(
    work: Callable[[], Any], rounds: int = 3, clock: Clock = time.perf_counter
) -> tuple[float, Any]:
    """The best time of one work, and its answer."""
    return race(work, rounds=rounds, clock=clock)[0]
