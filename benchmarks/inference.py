"""The speed of the bootstrap and of MCMC, beside the scripts that one would write for them."""

import warnings
from functools import partial

import emcee
import numpy as np
from scipy import optimize
from timing import Row, census, race, timed

import lpafit

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

REPLICATES = 2_000
QUIET = {"seed": 1, "progress": False}


class Script:
    """The census as arrays (times, cultures, ...), and the LPA model in NumPy."""

    def __init__(self, fit: lpafit.Fit) -> None:
        wide = fit.data.pivot(index="time", columns="culture")
        self.counts = np.stack([wide[stage].to_numpy() for stage in "LPA"], axis=-1)
        self.c_pa = wide["c_pa"].to_numpy()[0]
        self.free = np.isnan(self.c_pa)
        self.dead = wide["DA"].to_numpy()[1:, self.free].sum()
        self.alive = self.counts[:-1, self.free, 2].sum()

    def roots(self, p: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The square roots of the predictions; p is b, c_el, c_ea, c_pa, mu_l, mu_a."""
        larvae, pupae, adults = np.moveaxis(x, -1, 0)
        c_pa, mu_a = np.where(self.free, p[3], self.c_pa), np.where(self.free, p[5], 0.96)
        means = [
            p[0] * adults * np.exp(-p[1] * larvae - p[2] * adults),
            (1 - p[4]) * larvae,
            pupae * np.exp(-c_pa * adults) + (1 - mu_a) * adults,
        ]
        return np.sqrt(np.stack(means, axis=-1))

    def residuals(self, p: np.ndarray, counts: np.ndarray) -> np.ndarray:
        found = np.sqrt(counts[1:]) - self.roots(p, counts[:-1])
        found[:, ~self.free, 2] = 0
        return found

    def bootstrap(self, p: np.ndarray, n: int) -> np.ndarray:
        rng, found = np.random.default_rng(1), self.residuals(p, self.counts)
        errors = np.empty((n, *found.shape))
        for group in (self.free, ~self.free):
            pool = found[:, group].reshape(-1, 3)
            errors[:, :, group] = rng.choice(pool - pool.mean(axis=0), (n, len(found), group.sum()))
        grown = np.tile(self.counts, (n, 1, 1, 1))
        for t in range(len(found)):
            grown[:, t + 1] = np.maximum(self.roots(p, grown[:, t]) + errors[:, t], 0) ** 2
        rates = rng.binomial(int(self.alive), p[5], n) / self.alive

        def misses(q: np.ndarray, rate: float, counts: np.ndarray) -> np.ndarray:
            return self.residuals(np.append(q, rate), counts).ravel()

        options = {"method": "lm", "x_scale": p[:5]}
        pairs = zip(rates, grown, strict=True)
        return np.array([optimize.least_squares(misses, p[:5], args=a, **options).x for a in pairs])

    def log_posterior(self, p: np.ndarray) -> float:
        """Flat priors, with each Σ integrated out."""
        if (p <= 0).any() or (p[4:] >= 1).any():
            return -np.inf
        found = self.residuals(p, self.counts)
        total = self.dead * np.log(p[5]) + (self.alive - self.dead) * np.log1p(-p[5])
        for r in (found[:, self.free].reshape(-1, 3), found[:, ~self.free, :2].reshape(-1, 2)):
            total -= len(r) / 2 * np.linalg.slogdet(r.T @ r)[1]
        return total


def _agree(ours: np.ndarray, theirs: np.ndarray) -> None:
    ours = ours[:, : theirs.shape[1]]
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.25 * ours.std(axis=0)).all()
    assert np.allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.15)


def bootstrap() -> list[Row]:
    """2,000 replicates, simulated and refitted, on one core."""
    fit = lpafit.fit(census())
    seconds, ours = timed(lambda: lpafit.bootstrap(fit, REPLICATES, workers=1, **QUIET), 5)
    script = Script(fit)
    rival, theirs = timed(lambda: script.bootstrap(fit.params.to_numpy(), REPLICATES), 1)
    _agree(ours.params.to_numpy(), theirs)
    return [("bootstrap, 2,000 refits, one core", "NumPy and least_squares", seconds, rival, 10.0)]


def mcmc() -> list[Row]:
    """The time for 1,000 effective draws of the slowest parameter, with warm-up, on one core."""
    fit = lpafit.fit(census(), method="ml")
    seconds, ours = timed(lambda: lpafit.mcmc(fit, workers=1, **QUIET))
    seconds *= 1000 / ours.convergence["ess_bulk"].min()
    script, rng, rows = Script(fit), np.random.default_rng(1), []
    start = rng.multivariate_normal(fit.params, fit.cov_params(), 32)

    def sample(moves: emcee.moves.Move) -> np.ndarray:
        sampler = emcee.EnsembleSampler(*start.shape, script.log_posterior, moves=moves)
        sampler.run_mcmc(
            emcee.State(start, random_state=np.random.RandomState(1).get_state()), 2500
        )
        return sampler.get_chain(discard=200)

    for name, moves in (("stretch", emcee.moves.StretchMove()), ("DE", emcee.moves.DEMove())):
        rival, chain = timed(lambda moves=moves: sample(moves), 1)
        _agree(ours.params.to_numpy(), chain.reshape(-1, chain.shape[2]))
        rival *= 1000 / min(arviz.ess(walkers) for walkers in chain.T)
        work = "mcmc, 1,000 effective draws, one core"
        rows.append((work, f"emcee with a NumPy density, {name} move", seconds, rival, 10.0))
    return rows


def threads() -> list[Row]:
    """The main job's two long parts, on two threads and on one."""
    fit, rows = lpafit.fit(census()), []
    draws = lpafit.bootstrap(fit, REPLICATES, **QUIET)
    works = {
        "bootstrap": lambda n: lpafit.bootstrap(fit, 5 * REPLICATES, workers=n, **QUIET).params,
        "classify": lambda n: lpafit.classify(draws, workers=n, **QUIET).table,
    }
    for name, work in works.items():
        (seconds, ours), (rival, theirs) = race(partial(work, 2), partial(work, 1))
        assert ours.equals(theirs)
        rows.append((f"{name}, two threads", "one thread", seconds, rival, 1.6))
    return rows
