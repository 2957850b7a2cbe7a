"""pypomp's side of benchmarks/filters.py, in a process of its own on one core.

It reads one request as JSON, and prints the answer. pypomp needs Python 3.12, and JAX fixes its
precision on import, so this file imports nothing of lpafit's.
"""

import json
import os
import sys
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy


def ricker(counts, thetas):
    """The state is ln N, which saves pypomp a logarithm. The first step stays where it is, so that
    the first count is of the first state."""

    def rinit(theta_, key, covars, t0):
        return {"z": jnp.log(7.0)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        z = X_["z"]
        noise = jnp.exp(theta_["log_sd"]) * jax.random.normal(key, z.shape)
        return {"z": jnp.where(t < 0, z, theta_["log_b"] + z - jnp.exp(z) + noise)}

    def dmeas(Y_, X_, theta_, covars, t):
        logs = theta_["log_share"] + X_["z"]
        return Y_["N"] * logs - jnp.exp(logs) - gammaln(Y_["N"] + 1)

    return _pomp(counts, thetas, ["z"], rinit, rproc, dmeas)


def lpa(counts, thetas):
    """Correlated noise on the roots of L and P, and a Poisson count of half of each stage."""

    def rinit(theta_, key, covars, t0):
        return {"L": 250.0, "P": 5.0, "A": 100.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        p, larvae, pupae, adults = theta_, X_["L"], X_["P"], X_["A"]
        one, other = jax.random.normal(key, (2, *larvae.shape))
        born = p["b"] * adults * jnp.exp(-p["c_el"] * larvae - p["c_ea"] * adults)
        grown = jnp.sqrt((1 - p["mu_l"]) * larvae) + p["s21"] * one + p["s22"] * other
        moved = {
            "L": jnp.maximum(jnp.sqrt(born) + p["s11"] * one, 0) ** 2,
            "P": jnp.maximum(grown, 0) ** 2,
            "A": pupae * jnp.exp(-p["c_pa"] * adults) + (1 - p["mu_a"]) * adults,
        }
        return {stage: jnp.where(t < 0, X_[stage], moved[stage]) for stage in moved}

    def dmeas(Y_, X_, theta_, covars, t):
        return sum(xlogy(Y_[s], 0.5 * X_[s]) - 0.5 * X_[s] - gammaln(Y_[s] + 1) for s in "LPA")

    return _pomp(counts, thetas, list("LPA"), rinit, rproc, dmeas)


def _pomp(counts, thetas, states, rinit, rproc, dmeas):
    return pypomp.Pomp(
        ys=pd.DataFrame(counts, dtype=float),
        theta=pypomp.PompParameters(thetas),
        statenames=states,
        t0=-1.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=1,
    )


def _seconds(work):
    """Of a second run, which leaves compiling out."""
    work()
    begin = time.process_time()
    work()
    return time.process_time() - begin


def filters(model, particles, repeats):
    def work():
        model.pfilter(J=particles, reps=repeats, key=jax.random.key(1))

    seconds = _seconds(work) / repeats
    return {"seconds": seconds, "llf": np.ravel(model.results_history[-1].logLiks).tolist()}


def searches(model, particles, rounds, sd):
    starts, names = model.theta, model.canonical_param_names
    walk = pypomp.RWSigma(dict.fromkeys(names, sd)).geometric_cooling(0.1 ** (50 / rounds))

    def work():
        model.mif(J=particles, M=rounds, rw_sd=walk, theta=starts, key=jax.random.key(1))

    return {"seconds": _seconds(work), "ends": model.results()[names].to_dict("records")}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    model = {"ricker": ricker, "lpa": lpa}[request["model"]](request["counts"], request["thetas"])
    work = {"filters": filters, "searches": searches}[request["work"]]
    print(json.dumps([work(model, *settings) for settings in request["settings"]]))
