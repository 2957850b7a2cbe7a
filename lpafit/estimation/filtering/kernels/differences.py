"""Derivatives of the filter's loss, by differences between neighbouring lanes.

A *problem* is one point in coordinates, with its census. Its *variants* are that point, then the
point with each of F entries moved up, and for central differences each moved down.
"""

import math
from typing import NamedTuple

from lpafit.engine.jit import compiled, helper, summing
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.filtering.kernels.plan import Jobs

# Changes that may be rounding alone: of the counts' means, in their standard deviations, and of the
# loss, as a share of it. Taken for slopes, they would send an entry that bears on nothing anywhere.
_NO_CHANGE, _NO_RISE = 1e-12, 1e-10


class Slopes(NamedTuple):
    """For n problems in F entries."""

    loss: Floats  # (n,) inf where it, or its gradient, is undefined
    gradient: Floats
    information: Floats  # (n, F, F)


class Stencil(NamedTuple):
    on: Ints  # (F,) the entries that are moved
    lower: Floats  # (F,) in coordinates
    upper: Floats
    sizes: Floats  # (F,) rough ones
    trials: Floats  # (F,) behind a counted rate whose terms are in the loss; otherwise 0
    weights: Floats  # (variants, runs) how often a run counts; 0 if the entry does not bear on it
    run: Ints  # of each place
    reach: float  # the best step, in conditional standard errors


@compiled
def lay_out(s: Stencil, x: Floats, steps: Floats, census: Ints, points: Floats, jobs: Jobs) -> None:
    """Fill `points` (n, variants, P) about x (n, P), and the jobs that filter them."""
    size, variants, job = len(s.on), len(s.weights), 0
    for i in range(len(x)):
        for v in range(variants):
            for a in range(x.shape[1]):
                points[i, v, a] = x[i, a]
        for a in range(size):
            up, down = x[i, s.on[a]] + steps[i, a], x[i, s.on[a]] - steps[i, a]
            if variants > size + 1:
                points[i, 1 + a, s.on[a]] = min(up, s.upper[a])
                points[i, 1 + size + a, s.on[a]] = max(down, s.lower[a])
            else:
                points[i, 1 + a, s.on[a]] = down if up > s.upper[a] else up
    for run in range(s.weights.shape[1]):
        for i in range(len(x)):
            for v in range(variants):
                if s.weights[v, run] > 0.0:
                    jobs.run[job], jobs.theta[job] = run, i * variants + v
                    jobs.census[job], job = census[i], job + 1


@summing
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for c in range(len(one)):
        total += one[c] * other[c]
    return total


@helper
def _changes(
    s: Stencil, terms: Floats, base: int, high: int, low: int, width: float, out: Floats
) -> None:
    """Each count's change of mean, and then each one's change of variance, between two variants
    of the problem whose θ start at `base`. Their squares add up to the information."""
    places, lines = terms.shape[2], terms.shape[3]
    for place in range(places):
        weight = s.weights[high, s.run[place]]
        for e in range(lines):
            c, spread = place * lines + e, terms[2, base, place, e]
            out[c] = out[places * lines + c] = 0.0
            if weight > 0.0 and spread != 0.0:
                middles = terms[1, base + high, place, e] - terms[1, base + low, place, e]
                spreads = terms[2, base + high, place, e] - terms[2, base + low, place, e]
                unit = math.sqrt(weight / spread)
                out[c] = middles * unit / width
                out[places * lines + c] = spreads * unit * unit / (width * math.sqrt(2.0 * weight))


@helper
def _suit(s: Stencil, x: Floats, information: Floats, sound: bool, steps: Floats) -> bool:
    """Change one problem's steps to suit its information, and say whether any was far off."""
    far = False
    for a in range(len(steps)):
        size = abs(x[s.on[a]])
        wanted = max(s.reach / math.sqrt(information[a, a]), 1e-11 * size)
        wanted = min(wanted, 1e-3 * max(size, s.sizes[a]))
        # Next to where the loss ends, as where a model stops being stable, a step can pass it.
        wanted = 1e-3 * steps[a] if not sound else (wanted if wanted > 0.0 else steps[a])
        far |= not 1 / 300 < wanted / steps[a] < 300
        steps[a] = wanted
    return far


@compiled
def gather_slopes(
    s: Stencil,
    points: Floats,
    besides: Floats,
    llf: Floats,
    terms: Floats,
    which: Ints,
    ceilings: Floats,
    found: Slopes,
    steps: Floats,
    again: Flags,
    changes: Floats,
) -> None:
    """Fill the rows `which` of `found`. Where the loss is below its ceiling, suit the `steps`, and
    flag those to be tried `again`.

    `besides` (n, variants) is the loss that is not the filter's; `llf` (n, variants, runs) and
    `terms` are the filter's. `changes` (F, 2 counts) is left with the last problem's.
    """
    size, variants = len(s.on), len(s.weights)
    for i in range(len(points)):
        row = which[i]
        loss, information = besides[i, 0] - _dot(s.weights[0], llf[i, 0]), found.information[row]
        check = 0.0  # finite only if all the slopes are
        for a in range(size):
            high, low = 1 + a, 1 + size + a if variants > size + 1 else 0
            here, width = points[i, 0, s.on[a]], points[i, high, s.on[a]] - points[i, low, s.on[a]]
            _changes(s, terms, i * variants, high, low, width, changes[a])
            rise = 0.0
            for run in range(llf.shape[2]):
                rise -= s.weights[high, run] * (llf[i, high, run] - llf[i, low, run])
            level = abs(rise) < _NO_RISE * (1.0 + abs(loss))
            if level and _dot(changes[a], changes[a]) * width**2 < _NO_CHANGE**2:
                rise = 0.0
                for c in range(changes.shape[1]):
                    changes[a, c] = 0.0
            rise += besides[i, high] - besides[i, low]
            found.gradient[row, a] = rise / width
            for b in range(a + 1):
                information[a, b] = information[b, a] = _dot(changes[a], changes[b])
            information[a, a] += s.trials[a] / max(here * (1.0 - here), 1e-9)
            check += rise / width + information[a, a]
        sound = math.isfinite(check)
        found.loss[row] = loss if sound and math.isfinite(loss) else math.inf
        again[row] = loss < ceilings[row] and _suit(s, points[i, 0], information, sound, steps[row])
