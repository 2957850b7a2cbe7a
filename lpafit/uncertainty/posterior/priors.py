"""Priors: SciPy's distributions, given as they are or as text."""

import ast
import math
from collections.abc import Mapping
from typing import Any

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.estimation.optimising.objective import Objective
from lpafit.estimation.options import parameter_of

FAMILIES = (
    *("norm", "lognorm", "uniform", "loguniform", "gamma", "invgamma", "beta", "expon", "chi2"),
    *("halfnorm", "truncnorm", "t", "cauchy", "halfcauchy", "laplace", "logistic", "triang"),
    *("weibull_min", "pareto"),
)
_LONGEST = 200


def advice(name: str) -> str:
    """How to give a prior, in Python and on the command line."""
    return f'priors={{"{name}": "norm(MEAN, SD)"}} (--prior "{name}=norm(MEAN, SD)")'


def parse_prior(name: str, text: str) -> Any:
    """The distribution that text such as "lognorm(0.5, scale=8)" names. Nothing in it is run."""
    from scipy import stats

    try:
        call = ast.parse(text.strip(), mode="eval").body if len(text) <= _LONGEST else None
        if not isinstance(call, ast.Call):
            raise ValueError
        family = ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats.")
        plain = [_number(node) for node in call.args]
        named = {str(word.arg): _number(word.value) for word in call.keywords}
        if len(named) < len(call.keywords):
            raise ValueError
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise LpafitError(
            f"Cannot read the prior of {name}, {text[:_LONGEST]!r}. Write a distribution of "
            "scipy.stats with plain numbers, such as norm(10, 1) or lognorm(0.5, scale=8)."
        ) from None
    distribution = getattr(stats, one_of(f"distribution in the prior of {name},", family, FAMILIES))
    try:
        prior = distribution(*plain, **named)
    except TypeError:
        prior = None
    if not _valid(prior):
        takes = ", ".join(filter(None, [distribution.shapes, "loc=0, scale=1"]))
        raise LpafitError(
            f"The prior of {name}, {text!r}, has wrong or impossible arguments. As in scipy.stats, "
            f"it is {family}({takes}), with a scale above 0."
        )
    return prior


def _number(node: ast.expr) -> float:
    value = float(ast.unparse(node))
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _valid(prior: Any) -> bool:
    try:
        low, high = prior.ppf([0.25, 0.75])
        prior.logpdf(low)
    except (AttributeError, TypeError, ArithmeticError, RuntimeWarning):
        return False
    return bool(-math.inf < low < high < math.inf) and not callable(prior)


def priors_by_place(objective: Objective, priors: Mapping[str, Any] | None) -> dict[int, Any]:
    """The checked priors, by their places in θ."""
    names, chosen = objective.names, {}
    if priors is not None and not hasattr(priors, "items"):
        raise LpafitError('priors must be a mapping such as {"b": "norm(10, 1)"}.')
    # A prior for b serves every b[level] that has none of its own.
    for name, given in sorted((priors or {}).items(), key=lambda item: "[" in str(item[0])):
        one_of("estimate in priors", name, dict.fromkeys([*map(parameter_of, names), *names]))
        prior = parse_prior(name, given) if isinstance(given, str) else given
        if not _valid(prior):
            raise LpafitError(
                f"The prior of {name} must be a frozen continuous distribution of scipy.stats with "
                'valid arguments, such as scipy.stats.norm(10, 1), or text such as "norm(10, 1)".'
            )
        for a in (a for a, own in enumerate(names) if name in (own, parameter_of(own))):
            lower, upper = objective.lower[a], objective.upper[a]
            if not prior.cdf(upper) - prior.cdf(lower) > 1e-12:
                raise LpafitError(
                    f"The prior of {name} has no mass within its bounds, {lower:g} to {upper:g}. "
                    "Move it."
                )
            chosen[a] = prior
    return chosen


def describe_prior(prior: Any) -> str:
    """'norm(10, 1)'."""
    if not hasattr(prior, "dist"):
        return type(prior).__name__
    arguments = [*map(str, prior.args), *(f"{k}={v}" for k, v in prior.kwds.items())]
    return f"{prior.dist.name}({', '.join(arguments)})"
