"""Write the simulated censuses of this folder: `python datasets/make_examples.py [FOLDER]`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import lpafit
from lpafit.census.writing import census_text

SEED = 1997

# Costantino, Desharnais, Cushing and Dennis (1997). The controls' c_pa, mu_a and Σ are from a fit
# of `hunt`.
SHARED = {"b": 10.45, "c_el": 0.01731, "c_ea": 0.01310, "mu_l": 0.2000}
CONTROL = {"c_pa": 0.004619, "mu_a": 0.007629}
CONTROL_SIGMA = [[1.621, -0.1336, 0], [-0.1336, 0.7375, 0], [0, 0, 0.01212]]
# Adult numbers were imposed, so they have no noise.
IMPOSED_SIGMA = [[2.332, 0.007097, 0], [0.007097, 0.2374, 0], [0, 0, 0]]
IMPOSED_MU_A = 0.96
CULTURES = {
    None: (4, 11, 24),
    0.00: (5, 12, 15),
    0.05: (1, 7, 20),
    0.10: (6, 10, 16),
    0.25: (8, 17, 21),
    0.35: (2, 13, 22),
    0.50: (9, 14, 19),
    1.00: (3, 18, 23),
}

# For each other model: its parameters, the variance of environmental noise, and the start.
OTHERS = {
    "ricker": ({"b": 6.0, "c": 0.01}, 0.04, 40),
    "periodic-ricker": ({"r": 1.8, "alpha": 0.1}, 0.01, 0.5),
    "beverton-holt": ({"mu": 2.5, "K": 400.0}, 0.01, 10),
    "seasonal-logistic": ({"s": 2.9, "epsilon": 0.03}, 0.0009, 0.2),
    "seasonal-trapezoid": ({"s": 2.8, "epsilon": 0.03}, 0.0009, 0.3),
    "exponential": ({"mu": 0.06}, 0.01, 200),
    "gompertz": ({"a": 1.8, "c": 0.7}, 0.02, 30),
    "delayed-gompertz": ({"a": 2.4, "b1": 1.35, "b2": -0.75}, 0.04, 150),
    "theta-logistic": ({"r": 0.4, "K": 800.0, "theta": 2.5}, 0.0064, 30),
    "hassell": ({"b": 4.0, "c": 0.002, "beta": 2.0}, 0.01, (10, 60, 2000, 6000)),
    "maynard-smith": ({"b": 2.0, "h": 500.0, "beta": 3.0}, 0.01, 20),
    "allee": ({"r": 0.2, "K": 1000.0, "a": 0.2}, 0.0025, (160, 280, 400, 1500)),
    "delayed-ricker": ({"r": 0.9, "c": 0.001, "d": 0.002}, 0.01, 40),
    "competition": (
        {"r1": 0.7, "r2": 0.5, "a11": 0.001, "a12": 0.0004, "a21": 0.0003, "a22": 0.0008},
        0.01,
        ([30, 0], [0, 30], [30, 300], [300, 30]),
    ),
    "predator-prey": ({"a": 0.15, "b": 0.0005, "g": 0.15, "d": 0.00015}, 0.0025, [1300, 250]),
    "host-parasitoid": ({"r": 1.0, "K": 1000.0, "a": 0.003, "c": 0.8}, 0.01, [200, 40]),
    "juvenile-adult": ({"b": 3.0, "c": 0.003, "s_j": 0.4, "s_a": 0.6}, 0.01, [20, 30]),
}


def beetles() -> pd.DataFrame:
    """The design of `hunt`: 8 treatments of 3 cultures, counted every 2 weeks for 80 weeks."""
    rng, parts = np.random.default_rng(SEED), []
    for c_pa, names in CULTURES.items():
        imposed = {} if c_pa is None else {"c_pa": c_pa, "mu_a": IMPOSED_MU_A}
        sigma = IMPOSED_SIGMA if imposed else CONTROL_SIGMA
        system = lpafit.System("lpa", SHARED | CONTROL | imposed, noise="demographic", sigma=sigma)
        for name in names:
            seed = int(rng.integers(2**31))
            part = lpafit.simulate(system, (250, 5, 100), 40, integer=True, seed=seed)
            dead = np.nan
            if not imposed:
                alive = part["A"].to_numpy(dtype=int)[:-1]
                dead = np.append(np.nan, rng.binomial(alive, CONTROL["mu_a"]))
            settings = dict.fromkeys(CONTROL, np.nan) | imposed
            parts.append(part.assign(culture=name, time=2 * part["time"], DA=dead, **settings))
    return pd.concat(parts).sort_values(["culture", "time"])


def other(model: str) -> pd.DataFrame:
    """4 cultures of 31 censuses: whole counts where they are large, and else densities.

    A tuple of starts has one for each culture.
    """
    params, variance, start = OTHERS[model]
    system = lpafit.System(model, params, noise="environmental", sigma=variance)
    if not isinstance(start, tuple):
        whole = bool(np.max(start) >= 10)
        return lpafit.simulate(system, start, 30, n=4, integer=whole, seed=SEED).round(4)
    return pd.concat(
        lpafit.simulate(system, own, 30, integer=True, seed=SEED + culture).assign(culture=culture)
        for culture, own in enumerate(start, 1)
    )


def _said(params: dict[str, float]) -> str:
    return " ".join(f"{name}={value:g}" for name, value in params.items())


def main(folder: Path) -> None:
    """Write every example into `folder`."""
    made = {"example": (beetles(), f"lpa with {_said(SHARED)} and demographic noise.")}
    for model, (params, variance, _) in OTHERS.items():
        remark = f"{model} with {_said(params)} and environmental noise of variance {variance:g}."
        made[f"example-{model}"] = other(model), remark
    for name, (table, remark) in made.items():
        text = census_text(table, simulated=True, remark=f"Model {remark}")
        (folder / f"{name}.csv").write_bytes(text.encode())


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
