"""The report's first words: what was found and what to distrust, computed from the results."""

from typing import Any

import pandas as pd

from lpafit.common.text import counted, listing
from lpafit.estimation.fitting import MISFIT
from lpafit.estimation.result import Fit
from lpafit.output.reporting.analysis import CLEAR, Analysis
from lpafit.uncertainty.classification import Classification

_MOST_TREATMENTS = 20
_FATES = {
    "extinction": "dies out",
    "equilibrium": "settles to an equilibrium",
    "loop": "circles an invariant loop, never quite repeating",
    "chaos": "is chaotic",
    "diverged": "grows without bound",
    "undetermined": "had not settled when we stopped, so its fate is undetermined",
}


def percent(share: float) -> str:
    """A share that is not exactly none or all never reads as if it were."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def stage_words(fit: Fit, stage: str) -> str:
    """'the larvae', or a bare name if the model gives the stage no label."""
    label = fit.model._definition.stages[stage].label
    return label if label == stage else f"the {label}"


def _noise(found: Analysis) -> str:
    table, used = found.get("comparison"), found.fit.options["noise"]
    if table is None:
        return f"The kinds of noise could not be compared. This report assumes {used} noise."
    best, behind = table.index[0], table["delta_aic"][1:]
    others = " and ".join(f"{name} by {gap:.{int(gap < 10)}f}" for name, gap in behind.items())
    said = f"Of three kinds of noise, {best} fits best: in AIC it leads {others}."
    if round(behind.iloc[0], 1) <= CLEAR:
        said += f" A lead of {CLEAR:g} or less is too small to tell two apart."
    said += f" This report uses {used} noise"
    if table["delta_aic"][table.index.str.startswith(used)].min() < CLEAR:
        return f"{said}."
    why = ", the better of the two simple kinds" if found.chose_noise else ""
    option = f"--noise {best}".replace("(", "--").replace(")", "")
    return f"{said}{why}; {option} repeats it with the best."


def _quality(fit: Fit) -> str:
    explained = fit.rsquared.dropna()
    if explained.empty:
        return "The fitted counts do not vary, so the fit has nothing to explain."
    parts = [
        f"{percent(share) if share > 0 else 'nothing'} for {stage_words(fit, stage)}"
        for stage, share in explained.items()
    ]
    return (
        f"From one census to the next, the share of the variance that the model explains is "
        f"{listing(parts, 30)} ({counted(fit.nobs, 'transition')}, {fit._scale} scale)."
    )


def _odds(found: Analysis, treatment: str, attractor: str) -> str:
    parts = []
    for name, wording in (
        ("bootstrap_dynamics", "{} of bootstrap replicates"),
        ("posterior_dynamics", "posterior probability {}"),
    ):
        if (result := found.get(name)) is not None:
            shares = result.shares
            own = shares[(shares["treatment"] == treatment) & (shares["attractor"] == attractor)]
            parts.append(wording.format(percent(own["share"].sum())))
    return "; ".join(parts)


def _treatment(found: Analysis, result: Classification, name: str, row: Any) -> str:
    period = row["attractor"].removesuffix("-cycle")
    fate = _FATES.get(row["attractor"], f"settles into a cycle of {period} steps")
    shares = result.shares[result.shares["treatment"] == name]
    unsure = shares["share"][shares["attractor"] == row["attractor"]].sum() < 0.5
    said = "" if len(result.treatments) == 1 else f"{name}. "
    if unsure:
        said += "Uncertain. "
    said += f"At the estimates it {fate} ({_odds(found, name, row['attractor'])})."
    rival = shares[~shares["attractor"].isin([row["attractor"], "chaos"])].head(1)
    for other in rival["attractor"][rival["share"] >= 0.05]:
        said += f" Also plausible: {other} ({_odds(found, name, other)})."
    if row["attractor"] != "chaos":
        results = (found.get(f"{kind}_dynamics") for kind in ("bootstrap", "posterior"))
        some = any(r is not None and r.treatments["chaos"][name] > 0 for r in results)
        said += f" Chaos: {_odds(found, name, 'chaos')}." if some else " No draw gives chaos."
    return said


def long_run(found: Analysis) -> list[str]:
    """A few sentences on each treatment."""
    result = found.classified
    if result is None:
        return []
    table = result.treatments
    said = [_treatment(found, result, *row) for row in table.head(_MOST_TREATMENTS).iterrows()]
    if rest := len(table) - len(said):
        said.append(f"The other {rest} treatments are in the table of the long run.")
    return said


def _sensitivity(found: Analysis) -> list[str]:
    result = found.classified
    if result is None:
        return []
    table: pd.DataFrame = result.treatments
    sensitive = table[(table["stochastic_lyapunov_lower"] > 0) & (table["attractor"] != "chaos")]
    if sensitive.empty:
        return []
    where = f" at {'; '.join(sensitive.index[:8])}" if len(table) > 1 else ""
    if len(sensitive) > 8:
        where += f" and {len(sensitive) - 8} more"
    return [
        f"With noise, small differences between populations grow{where}: the stochastic Lyapunov "
        "exponent is positive. That is sensitivity to initial conditions, and it is not chaos."
    ]


def _suspects(found: Analysis) -> list[str]:
    checks = found.get("diagnostics")
    if checks is None or checks.suspects.empty:
        return []
    worst = checks.suspects.iloc[0]
    moved = checks.suspects["influence"].abs().max()
    effect = f" Alone, none moves an estimate by over {moved:.2g} standard errors."
    effect = effect if moved >= 0 else ""
    return [
        f"{counted(len(checks.suspects), 'cell')} may be wrongly recorded. The "
        f"worst is culture {worst['culture']}, time {worst['time']:g}, {worst['stage']}: "
        f"{worst['observed']:g} recorded, {worst['expected']:.4g} expected.{effect}"
    ]


def _checks(found: Analysis) -> list[str]:
    said, checks, probed = [], found.get("diagnostics"), found.get("probe")
    if checks is not None and (failed := checks.tests[checks.tests["failed"]]).size:
        kinds = failed.groupby("test", sort=False)["stage"].unique()
        which = "; ".join(f"{test} of {listing(stages)}" for test, stages in kinds.items())
        said.append(
            f"{len(failed)} of {counted(len(checks.tests), 'test')} of the residuals failed "
            f"({which}), so the intervals are approximate. The diagnostics say what to try."
        )
    if probed is not None and (failed := probed.table[probed.table["failed"]]).size:
        said.append(
            f"Whole simulated series differ from the counts in {len(failed)} of "
            f"{counted(len(probed.table), 'statistic')} ({listing(failed['statistic'].unique())}), "
            "so the model misses something of the long run."
        )
    return said + list(checks.notes if checks is not None else ())


def _unexplained(fit: Fit) -> list[str]:
    stages = [
        stage_words(fit, stage) for stage, share in fit.rsquared.items() if MISFIT <= share <= 0
    ]
    said = f"The model predicts {listing(stages)} no better than a constant does."
    return [said] if stages else []


def _died(fit: Fit) -> list[str]:
    data = fit._likelihood.observed
    codes, names = data.culture
    dead = [names[c] for c in pd.unique(codes[(data.values == 0).all(axis=1) & (not data.revives)])]
    said = (
        f"Culture {listing(dead)} died out. If that was an accident, and no part of the dynamics, "
        "delete the rows from the crash on: one crash can move every estimate."
    )
    return [said] if dead else []


def _zeros(found: Analysis) -> list[str]:
    if (counts := found.get("counts")) is None:
        return []
    shifts = ((counts.params - found.fit.params) / counts.bse).dropna().abs()
    zeros = found.fit._likelihood.observed.zeros
    said = (
        f"{counted(zeros, 'fitted count is', 'fitted counts are')} zero, which "
        "can bias the estimates. The count likelihood is free of that bias, and stands beside them"
    )
    if len(shifts):
        said += f"; it moves {shifts.idxmax()} most, by {shifts.max():.2g} standard errors"
    return [f"{said}."]


def findings(found: Analysis) -> dict[str, list[str]]:
    """Sentences under `fit`, `long_run` and `distrust`."""
    fit = found.fit
    drawn = ("bootstrap", "posterior", "bootstrap_dynamics", "posterior_dynamics", "forecast")
    results = [result for name in drawn if (result := found.get(name)) is not None]
    distrust = [
        *fit.notes,
        *_unexplained(fit),
        *_died(fit),
        *_zeros(found),
        *_suspects(found),
        *_checks(found),
        *(note for result in results for note in result.notes),
        *found.missing.values(),
    ]
    return {
        "fit": [_noise(found), _quality(fit)],
        "long_run": long_run(found) + _sensitivity(found),
        "distrust": list(dict.fromkeys(distrust)),
    }
