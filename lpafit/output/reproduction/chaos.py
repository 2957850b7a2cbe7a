"""The figures of Cushing et al. (2001): the fit, and the chaotic attractor."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lpafit.census import catalog
from lpafit.dynamics.attractors.attractor import attractor, name_of
from lpafit.dynamics.attractors.cycles import find_cycles
from lpafit.dynamics.bifurcations.points import bifurcations
from lpafit.dynamics.lyapunov.exponents import local_exponents, lyapunov, stochastic_lyapunov
from lpafit.dynamics.published import entry, published
from lpafit.dynamics.simulation import simulate
from lpafit.estimation.fitting import fit
from lpafit.models.model import Model
from lpafit.models.system import System
from lpafit.output.reproduction.rows import Row, Setting, bound, differs, number, skipped, words
from lpafit.uncertainty.bootstrap import bootstrap
from lpafit.uncertainty.classification import classify

_NAME = "cushing-2001"
_ESTIMATES = {"b": "10.45", "c_el": "0.01731", "c_ea": "0.01310", "mu_l": "0.2000"}
_INTERVALS = {
    "b": "10.04, 10.77",
    "c_el": "0.01611, 0.01759",
    "c_ea": "0.01285, 0.01340",
    "mu_l": "0.1931, 0.2068",
}
# Every figure that needs the real census.
_OF_THE_CENSUS = {
    **_ESTIMATES,
    "Σ: LL, LP, PP": "2.332, 0.007097, 0.2374",
    "R² of L and P": "0.90, 0.99",
    **{f"95% interval of {name}": ends for name, ends in _INTERVALS.items()},
    "95% interval of the largest exponent": "-0.066, 0.100",
}


def _from_the_census(setting: Setting) -> list[tuple[Any, float | None]]:
    """Our value and its tolerance for each of _OF_THE_CENSUS."""
    fitted, options = fit("hunt"), {"seed": setting.seed, **vars(setting.pool)}
    draws = bootstrap(fitted, 2000, **options)
    at = {"c_pa": 0.35, "mu_a": 0.96}
    exponents = classify(draws, at, **options).table["lyapunov"]
    sigma = np.asarray(fitted.system(at).sigma)
    found: list[tuple[Any, float | None]] = [(fitted.params[name], None) for name in _ESTIMATES]
    found += [(sigma[np.triu_indices(2)], None), (fitted.rsquared[["L", "P"]], None)]
    intervals = [
        *draws.conf_int().loc[list(_INTERVALS)].to_numpy(),
        exponents.quantile([0.025, 0.975]),
    ]
    # The paper does not say how it resampled, so an end may be a quarter of the width away.
    widths = [np.ptp(np.array(ends.split(","), float)) for ends in _OF_THE_CENSUS.values()]
    return found + list(zip(intervals, np.divide(widths[len(found) :], 4), strict=True))


def _fit(setting: Setting) -> Iterator[Row]:
    if catalog.at_hand(catalog.entries()["hunt"]) is None:
        reason = (
            "They need the real census, the dataset hunt. `lpafit datasets` tells how to get it."
        )
        yield from (skipped(*figure, reason) for figure in _OF_THE_CENSUS.items())
        return
    for figure, ours in zip(_OF_THE_CENSUS.items(), _from_the_census(setting), strict=True):
        yield number(*figure, *ours)


def _route(setting: Setting) -> Iterator[Row]:
    first = published("cushing-2001-fig1")
    found = bifurcations(first, "mu_a", (0, 1))
    yield words(
        "Fig. 1: bifurcations in mu_a", "flip, flip, neimark-sacker", ", ".join(found["kind"])
    )
    yield number("Fig. 1: where the flips are", "0.1, 0.6", found["value"][:2])
    yield number("Fig. 1: where the loop is born", "0.95", found["value"][2:], 0.01)
    values: dict[str, Any] = dict(first.params)
    yield number(
        "extinction below b = mu_a / (1 - mu_l)",
        f"{values['mu_a'] / (1 - values['mu_l']):.6f}",
        bifurcations(first, "b", (0, 2))["value"],
        1e-6,
    )
    for c_pa, said in ((0, "2 loops"), (0.35, "chaos"), (1, "6-cycle")):
        one = attractor(published(_NAME).at({"c_pa": c_pa}), entry(_NAME)["start"])
        ours = f"{one.pieces} loops" if one.kind == "loop" else name_of(one.kind, one.period)
        yield words(f"attractor at c_pa {c_pa}", said, ours)


def _exponents(setting: Setting) -> Iterator[Row]:
    system, start = published(_NAME), entry(_NAME)["start"]
    spectrum = lyapunov(system, start, steps=2_000_000)
    yield number("largest exponent", "0.0959", spectrum.exponents[0], 0.001)
    yield number("second exponent", "-0.370", spectrum.exponents[1], 0.003)
    reason = (
        "The exponents must add up to the mean of ln|det J|, which is -8.218 and needs no "
        "orthogonalisation. The usual QR method loses the smallest to rounding, which may be what "
        "happened in the paper."
    )
    yield differs("third exponent", "-6.00", spectrum.exponents[2], "-7.94", 0.02, reason)
    yield number("Lyapunov dimension", "1.26", spectrum.dimension)
    local = local_exponents(system.skeleton(), start, steps=50_000)["local_exponent"]
    yield number("range of local exponents", "-1.031, 3.9520", [local.min(), local.max()], 0.002)
    clipped, squared = (
        stochastic_lyapunov(
            replace(system, below_zero=rule),
            start,
            steps=10**7,
            seed=setting.seed,
            **vars(setting.pool),
        ).value
        for rule in ("clip", "square")
    )
    yield number("stochastic exponent, negative roots squared", "0.053", squared, 0.002)
    reason = (
        "The paper's eq. 2 clips a negative root plus noise to 0. Its figure comes out if that is "
        "squared as it stands, so we suppose that its program did so."
    )
    yield differs("stochastic exponent, clipped", "0.053", clipped, "0.048", 0.001, reason)


def _with_hot_spot_rule(system: System) -> System:
    """The skeleton, with 3 adults added whenever L <= 150 and A <= 3."""
    params = {name: value for name, value in system.params.items() if name != "V"}
    model = Model(
        "hot-spot",
        parameters={name: {"start": value} for name, value in params.items()},
        let={"adults": "A + where(L <= 150 and A <= 3, 3, 0)"},
        next={
            "L": "b * adults * exp(-c_el * L - c_ea * adults)",
            "P": "(1 - mu_l) * L",
            "A": "P * exp(-c_pa * adults) + (1 - mu_a) * adults",
        },
    )
    return System(model, params)


def _patterns(setting: Setting) -> Iterator[Row]:
    from scipy.signal import welch

    system, start = published(_NAME).skeleton(), entry(_NAME)["start"]
    saddles = [one for one in find_cycles(system, 11) if not one.stable]
    turns = {f"{round(11 * one.rotation)}:11" for one in saddles}
    yield words("rotation of the saddle 11-cycle", "4:11", ", ".join(sorted(turns)) or "none")
    free, ruled = (
        simulate(one, start, 200_000, progress=False)["L"].to_numpy()[1000:]
        for one in (system, _with_hot_spot_rule(system))
    )
    frequencies, power = welch(free, nperseg=1024)
    yield number(
        "period at the peak of L's spectrum", "2.75", 1 / frequencies[power.argmax()], 0.02
    )
    fall = 100 * (1 - ruled.mean() / free.mean())
    yield bound("hot-spot rule: fall in mean L, %", "over 50", fall, 50, 100)
    reason = (
        "The paper does not say how it measured the peaks. We compare the greatest L with the rule "
        "and without it."
    )
    fall = 100 * (1 - ruled.max() / free.max())
    yield differs("hot-spot rule: fall in peak L, %", "nearly 70", fall, "59.3", 1, reason)


PARTS = (_fit, _route, _exponents, _patterns)
