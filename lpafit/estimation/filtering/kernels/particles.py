"""The particle filter. Each particle is drawn from the deterministic filter's update of its own
next state, so that it lands near the count however small the error; the weights make that exact.

The update is costly, so it is made for one block, as a *guide*. The particles in the same lane of
other blocks are its neighbours, and follow it linearly, as in Kalman's filter.

Several θ can be filtered at once, with the same random numbers and the same ancestors. Their
likelihoods then differ smoothly, which independent runs' would not.
"""

import math
from typing import NamedTuple

import numpy as np

from lpafit.engine.jit import compiled, helper, inlined
from lpafit.engine.lanes import LANES, Flags, Floats, Kernel, call
from lpafit.engine.primitives import log
from lpafit.estimation.filtering.kernels import tilting
from lpafit.estimation.filtering.kernels.beliefs import (
    ANIMAL_VARIANCE,
    absorb,
    arrive,
    factorise,
    gather,
    prepare,
)
from lpafit.estimation.filtering.kernels.plan import (
    AT,
    COUNT,
    ERROR,
    GATE,
    LOG_CHANCE,
    LOGS,
    MEAN,
    MIDDLE,
    ROLE,
    SD,
    SHAPE,
    SHARE,
    SHIFT,
    SHRINK,
    SOFT,
    SPREAD,
    TAKE,
    TERM,
    Counts,
    Plan,
    Work,
)
from lpafit.estimation.filtering.kernels.resampling import (
    Swarm,
    fill_normals,
    grow_older,
    resample,
    weigh,
)
from lpafit.estimation.filtering.kernels.scales import to_counts
from lpafit.models.absence import mark_absent
from lpafit.models.laws import BINOMIAL, NEGATIVE_BINOMIAL, log_density
from lpafit.models.noise import LOG, forward

# Rows of a line's sheet that the update has done with: 1 / SD; 1 / SHRINK, or 1 / SPREAD if the
# line is closed; and how far each particle's mean before the count is from its guide's.
_PER_SD, _PER_VARIANCE, _APART = GATE, SOFT, LOGS
_LOST = -250.0  # a census's log chance; one animal seen where there is none gives less


class Guide(NamedTuple):
    """Room for one block of particles, besides the guide's beliefs in Work."""

    anchors: Floats  # (d, LANES) the guide's centres of the noise
    follows: Floats  # (d, LANES) 1 where a state goes by its centre, and 0 where it is set
    gains: Floats  # (lines, D, LANES) each entry's move for a SHIFT of 1
    centres: Floats  # (d, LANES) the block's own
    true: Floats  # (d, LANES) its new states
    dead: Flags  # (d + 1, LANES)
    shaken: Flags  # (D,) the entries whose normal numbers are needed in this step


def new_guide(work: Work) -> Guide:
    d, size = len(work.gone), len(work.mean)
    anchors, follows, centres, true = np.zeros((4, d, LANES))
    return Guide(
        anchors=anchors,
        follows=follows,
        gains=np.zeros((len(work.sheets), size, LANES)),
        centres=centres,
        true=true,
        dead=np.zeros((d + 1, LANES), bool),
        shaken=np.zeros(size, bool),
    )


# What runs for every block is inlined: passing it these many arrays took a quarter of the time.
@inlined
def _predict(
    p: Plan, step: Kernel, work: Work, g: Guide, states: Floats, at: int, gone: Flags
) -> bool:
    """Set the centres of the noise for the block of particles from `at`, and which of their states
    are absent, as those in `gone` all are. Say whether that differs from the block before."""
    for k in range(len(states)):
        row, own = work.block[k], states[k, at:]
        for i in range(LANES):
            row[i] = own[i]
    mark_absent(p.sets, work.block, g.dead)
    call(step, work.block)
    arrive(p, work, g.centres)
    # An exact 0 is given a density, which a particle that has died out could not share.
    mortal, changed = True, False
    for e in range(len(p.law)):
        mortal &= not (p.pinned[e] and p.closed[e] and work.sheets[e, COUNT] == 0.0)
    for k in range(len(states) if mortal else 0):
        for i in range(0 if gone[k] else LANES):
            changed |= work.gone[k, i] != g.dead[k, i]
            work.gone[k, i] = g.dead[k, i]
    return changed


@helper
def _straighten(p: Plan, work: Work) -> None:
    """Make what each further line measures a linear function of the states, and count the rest of
    its variance as error. The guide then has the density that `_weigh` takes it to have."""
    d, root = len(work.gone), work.root
    factorise(work.cov, root, len(work.mean))
    for e in range(len(p.law)):
        k, w = p.entry[e], work.sheets[e]
        for j in range(d, k + 1):
            for h in range(d, j + 1):
                for i in range(LANES):
                    work.cov[k, j, i] -= root[k, h, i] * root[j, h, i]
            for i in range(LANES):
                w[ERROR + i] += root[k, j, i] ** 2


@helper
def _guide(p: Plan, observe: Kernel, work: Work, g: Guide, zero: float) -> None:
    """Believe what the noise makes of this block's centres, and take in the counts."""
    d = len(work.gone)
    for k in range(d):
        for i in range(LANES):
            work.mean[k, i] = g.anchors[k, i] = g.centres[k, i]
            g.follows[k, i] = 0.0 if work.gone[k, i] else 1.0
        for j in range(k + 1):
            for i in range(LANES):
                work.cov[k, j, i] = work.noise[k, j, i]
    prepare(p, observe, work, zero)
    if len(work.mean) > d:
        _straighten(p, work)
    for e in range(len(p.law)):
        w, own = work.sheets[e], p.entry[e]
        for i in range(LANES if w[ROLE] >= TAKE else 0):
            g.follows[own, i] = 0.0
        if w[ROLE] != TERM:
            continue
        absorb(p, work, e, e >= 0)
        for k in range(len(work.mean)):
            for i in range(LANES):
                g.gains[e, k, i] = work.spare[k, i]
        closed = own < d and p.closed[e]
        for i in range(LANES):
            w[_PER_SD + i] = 1.0 / w[SD + i]
            w[_PER_VARIANCE + i] = 1.0 / (w[SPREAD + i] if closed else w[SHRINK + i])
        for i in range(0 if closed else LANES):
            w[LOG_CHANCE + i] = 0.5 * log(w[SHRINK + i])
        if own < d and not closed and p.law[e] != BINOMIAL:
            tilting.add_constants(p.law[e], w)
    factorise(work.cov, work.root, len(work.mean))


@inlined
def _draw(p: Plan, work: Work, g: Guide, normals: Floats, at: int) -> None:
    """Draw the block's beliefs into `work.spare`, and put the states' counts in `g.true`."""
    drawn, d = work.spare, len(g.true)
    for k in range(len(drawn)):
        for i in range(LANES):
            drawn[k, i] = 0.0
        for i in range(LANES if k < d else 0):
            # The centre of a state that is absent may be no number.
            ahead = g.centres[k, i] - g.anchors[k, i]
            drawn[k, i] = ahead if g.follows[k, i] else 0.0
    for e in range(len(p.law)):
        w, apart = work.sheets[e], drawn[p.entry[e]]
        if w[ROLE] == TERM:
            for i in range(LANES):
                w[_APART + i] = apart[i]
            for i in range(LANES):
                w[AT + i] = (w[SHRINK + i] - 1.0) * w[_APART + i] * w[_PER_SD + i]
            for k in range(len(drawn)):
                for i in range(LANES):
                    drawn[k, i] += g.gains[e, k, i] * w[AT + i]
    for k in range(len(drawn)):
        row = drawn[k]
        for i in range(LANES):
            row[i] += work.mean[k, i]
        for j in range(k + 1):
            own = normals[j, at:]
            for i in range(LANES if g.shaken[j] else 0):
                row[i] += work.root[k, j, i] * own[i]
    none = 1e-90 + (1e-12 * p.offset if p.code == LOG else 0.0)
    for k in range(d):
        true = g.true[k]
        for i in range(LANES):
            true[i] = drawn[k, i]
        to_counts(p.code, true, work.bend)
        for i in range(LANES):
            true[i] = 0.0 if true[i] < none else true[i]


@helper
def _whole_animals(p: Plan, work: Work, g: Guide, k: int, logs: Floats) -> None:
    """Round a stage that was drawn with normal noise, and weigh it as the law would."""
    for e in range(len(p.law)):
        if p.entry[e] == k and work.sheets[e, ROLE] >= TAKE:
            return
    unit = math.sqrt(2.0 * ANIMAL_VARIANCE)
    for i in range(LANES):
        if not work.gone[k, i]:
            x, kappa = np.rint(g.true[k, i]), work.bend[i]
            low = (forward(p.code, x - 0.5, kappa) - g.centres[k, i]) / unit if x else -math.inf
            high = (forward(p.code, x + 0.5, kappa) - g.centres[k, i]) / unit
            low, high = (low, high) if low > 0.0 else (-high, -low)
            logs[i] += log_density(NEGATIVE_BINOMIAL, x, work.block[k, i], kappa)
            logs[i] -= math.log(0.5 * (math.erfc(low) - math.erfc(high)) + 1e-300)
            g.true[k, i] = x


@inlined
def _weigh(p: Plan, observe: Kernel, work: Work, g: Guide, logs: Floats) -> None:
    """Add each count's chance, and undo the guide. `work.spare` holds the drawn beliefs, and a
    sheet's AT how far each particle's SHIFT is from its guide's."""
    d = len(g.true)
    if len(work.mean) > d:
        for k in range(d):
            for i in range(LANES):
                work.seen[k, i] = g.true[k, i]
        call(observe, work.seen)
    for e in range(len(p.law)):
        w, k = work.sheets[e], p.entry[e]
        if w[ROLE] != TERM:
            continue
        if k < d and p.closed[e]:
            for i in range(LANES):
                more = w[_APART + i] * (w[MIDDLE + i] + 0.5 * w[_APART + i])
                w[AT + i] = -more * w[_PER_VARIANCE + i]
        else:
            drawn = work.spare[k]
            for i in range(LANES):
                z = (drawn[i] - w[MEAN + i] - w[_APART + i]) * w[_PER_SD + i]
                miss = z - w[SHIFT + i] - w[AT + i]
                logs[i] += 0.5 * (miss * miss * w[_PER_VARIANCE + i] - z * z)
            true = g.true[k] if k < d else work.seen[observe.outputs + 2 * e]
            for i in range(LANES):
                w[AT + i] = true[i]
            for i in range(LANES if k >= d else 0):
                w[SHAPE + i] = work.seen[observe.outputs + 2 * e + 1, i]
            if p.law[e] == BINOMIAL:
                for i in range(LANES):
                    size = w[SHARE + i] * w[AT + i]
                    w[AT + i] = log_density(BINOMIAL, w[COUNT + i], size, w[SHAPE + i])
            else:
                tilting.log_kernels(p.law[e], w)
                if k >= d:
                    tilting.add_constants(p.law[e], w)
        for i in range(LANES):
            logs[i] += w[LOG_CHANCE + i] + w[AT + i]
        for i in range(LANES if p.pinned[e] else 0):
            g.true[k, i] = w[COUNT + i]


@helper
def _cull(members: Flags, g: Guide, logs: Floats) -> None:
    """Give no weight to the particles in which these states have all died out."""
    for i in range(LANES):
        total = 0.0
        for k in range(len(members)):
            total += g.true[k, i] if members[k] else 0.0
        logs[i] = -math.inf if total == 0.0 else logs[i]


@helper
def _shake(work: Work, g: Guide, s: Swarm, shifts: Floats) -> None:
    """Make the normal numbers of each entry that is uncertain, once in a step."""
    for j in range(len(shifts)):
        uncertain = False
        for i in range(LANES):
            uncertain |= work.root[j, j, i] != 0.0
        if uncertain and not g.shaken[j]:
            fill_normals(s.lattice[j], shifts[j], s.normals[j])
            g.shaken[j] = True


@compiled
def run_particles(
    p: Plan,
    counts: Counts,
    step: Kernel,
    observe: Kernel,
    thetas: Floats,
    sigmas: Floats,
    zero: float,
    first: tuple[int, Floats, Floats],
    living: Flags,
    begin: int,
    uniforms: Floats,
    work: Work,
    g: Guide,
    s: Swarm,
    ess: Floats,
) -> None:
    """Take the swarm through the places from `begin`, one for each of `uniforms` (steps, 1 + D).

    `first` is the run's first place, with the means (J, d) and covariances of its state. `living`
    (places, sets) flags those that a later count shows not to have died out. `ess` takes each
    step's effective number of particles under the first θ, which is 0 if none fits the counts.
    """
    d, n = step.stages, len(s.keys)
    for t in range(len(uniforms)):
        place, moving = begin + t, begin + t > first[0]
        if moving:
            resample(s, uniforms[t, 0])
        for k in range(len(g.shaken)):
            g.shaken[k] = False
        before = s.llf[0]
        for j in range(len(thetas)):
            for i in range(LANES):
                work.at[0, i], work.at[1, i] = place, j
            gather(p, counts, observe, thetas, sigmas, work)
            for k in range(0 if moving else d):
                for i in range(LANES):
                    g.centres[k, i] = first[1][j, k]
                    for h in range(k + 1):
                        work.noise[k, h, i] = first[2][j, k, h]
            for at in range(0, n, LANES):
                logs, gone = s.fresh[at:], counts.gone[0, place]
                changed = moving and _predict(p, step, work, g, s.states[j], at, gone)
                # What a further line measures is no linear function of the centres.
                if changed or at == 0 or len(work.mean) > d:
                    _guide(p, observe, work, g, zero)
                    _shake(work, g, s, uniforms[t, 1:])
                _draw(p, work, g, s.normals, at)
                for i in range(LANES):
                    logs[i] = 0.0
                for k in range(d if p.animals >= 0 and moving else 0):
                    if work.noise[k, k, 0] > 0.0:
                        _whole_animals(p, work, g, k, logs)
                _weigh(p, observe, work, g, logs)
                for h in range(len(p.sets)):
                    if living[place, h]:
                        _cull(p.sets[h], g, logs)
                for k in range(d):
                    row, true = s.states[j, k, at:], g.true[k]
                    for i in range(LANES):
                        row[i] = true[i]
                keys = s.keys[at:]
                for i in range(LANES if j == 0 else 0):
                    keys[i] = work.spare[0, i]
            weigh(s, j)
        ess[t] = grow_older(s) * (s.llf[0] > before + _LOST)
