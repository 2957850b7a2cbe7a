"""What to distrust. A doubt is serious if it could change a conclusion, however sure its test."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from lpafit.common.text import counted, figure, joined
from lpafit.diagnostics.density import density_dependence
from lpafit.estimation.doubts import MISFIT, of_intervals
from lpafit.estimation.result import Fit
from lpafit.models.noise import SCALES
from lpafit.output.findings.found import AVERAGE, CLEAR, Analysis
from lpafit.output.findings.long_run import attractor_name, shares_of
from lpafit.output.findings.words import percent, rough, shortened, stage_words, unused_columns

_MOVED = 2.0  # standard errors: an estimate that moves further leaves its interval
_STRONG = 0.3  # an autocorrelation that makes the true standard errors a third larger
_APART = 0.25  # between two shares of one kind of attractor
_CLEAR_WEIGHT = 0.9
_MANY = 0.2  # of the statistics of simulated series that fail, or of the transitions that are lost
QUOTED_RISK = 0.05  # a smaller chance of extinction is no part of the answer


class Doubt(NamedTuple):
    text: str
    serious: bool


def noise_flags(name: str) -> str:
    """'--noise environmental --offset 1' for the row 'environmental (offset 1)'."""
    return f"--noise {name}".replace("(", "--").replace(")", "")


def doubts(found: Analysis) -> list[Doubt]:
    """Every one, the likeliest to matter first."""
    of_fit = (_of_fit, _freed, _unbounded, _pooled, _method, _noise, _sources, _extinction)
    of_checks = (_cultures, _suspects, _residuals, _simulations, _choice, _died, _of_others)
    return [doubt for kind in (*of_fit, *of_checks) for doubt in kind(found)]


def _choice(found: Analysis) -> Iterator[Doubt]:
    """The choice's own notes stand in its section."""
    if (choice := found.get("choice")) is None:
        return
    # A random walk that predicts no better than no change is doing what it should.
    if choice.table["skill"].iloc[0] < 0 and density_dependence(found.fit).shown:
        yield Doubt("Even the best model predicts held-out counts worse than no change does.", True)
    if (weight := choice.table["weight"].iloc[0]) < _CLEAR_WEIGHT:
        yield Doubt(
            f"The best fit has only {percent(weight)} of the weight, and the intervals of its "
            "estimates leave out the doubt about the model. The odds and the forecast include it.",
            False,
        )


def _freed(found: Analysis) -> Iterator[Doubt]:
    for name in found.freed:
        yield Doubt(
            f"{name} was counted in some treatments only, and that rate does not fit the others, "
            f"so it is estimated for each (--vary {name}=treatment). If it was imposed on them, "
            f"add a column {name} that says so.",
            True,
        )


def _unbounded(found: Analysis) -> Iterator[Doubt]:
    if found.unbounded > 0.5 and found.get("forecast") is not None:
        yield Doubt(
            "Nothing in the fitted model holds the counts within bounds. It can describe the next "
            "few steps, but a longer forecast, and any chance of extinction in it, says more "
            "about the form of the model than about the animals.",
            True,
        )


def _extinction(found: Analysis) -> Iterator[Doubt]:
    if (result := found.get("forecast")) is None or found.unbounded > 0.5:
        return
    deaths = result.times["chance"][result.times["event"].str.endswith("extinct")]
    if deaths.max() >= QUOTED_RISK and result.fit.options["noise"] in SCALES:
        yield Doubt(
            "The chance of extinction is rough, since normal noise is a poor account of the last "
            "few animals. That of falling below a threshold (--below) is sounder.",
            True,
        )


def _pooled(found: Analysis) -> Iterator[Doubt]:
    """Unused columns that sort replicates into groups, as a treatment would."""
    fit, words = found.fit, found.words
    design = fit._likelihood.design
    if words.pairs or words.series < 4:
        return
    table, groups = design.census.table, []
    treatment = table["culture"].map({c: k for k, own in fit.treatments.items() for c in own})
    for name in unused_columns(fit):
        lasting = table.groupby("culture", observed=True)[name].nunique().max() == 1
        splits = table.groupby(treatment, observed=True)[name].nunique().max() > 1
        if lasting and splits and table[name].nunique() <= words.series / 2:
            groups.append(name)
    if groups:
        yield Doubt(
            f"The cultures are fitted as if alike in {joined(map(repr, groups))}. To estimate a "
            "parameter for each level of such a column, give --vary PARAMETER=COLUMN.",
            bool(getattr(found.get("diagnostics"), "cultures_differ", False)),
        )


def _of_fit(found: Analysis) -> Iterator[Doubt]:
    """A note is serious unless it comes from a source that is known to change no conclusion."""
    fit, design = found.fit, found.fit._likelihood.design
    lesser = {*design.census.notes, *design.notes, *of_intervals(fit)}
    if fit.nobs >= (1 - _MANY) * (len(design.census.table) - found.words.series):
        lesser.update(fit._likelihood.advice())
    yield from (Doubt(note, note not in lesser) for note in fit.notes)
    if stages := [stage_words(fit, k) for k, share in fit.rsquared.items() if MISFIT <= share <= 0]:
        yield Doubt(f"The model predicts {joined(stages)} no better than a constant does.", False)


def _furthest(fit: Fit, other: Fit) -> tuple[str, float]:
    """How the estimate that differs most does so, in words and in standard errors."""
    errors = pd.concat([fit.bse, other.bse], axis=1).max(axis=1)
    shifts = ((other.params - fit.params) / errors[errors > 0]).drop("kappa", errors="ignore")
    if (shifts := shifts.dropna().abs()).empty:
        return "no estimate that has a standard error", 0.0
    name = shifts.idxmax()
    values = f"from {figure(fit.params[name], 3)} to {figure(other.params[name], 3)}"
    return f"{name} most, {values} ({shifts.max():.1f} standard errors)", shifts.max()


def _method(found: Analysis) -> Iterator[Doubt]:
    fit, counts = found.fit, found.get("counts")
    if counts is not None and counts is not fit:
        moved, by = _furthest(fit, counts)
        zeros = counted(fit._likelihood.observed.zeros, "fitted count is", "fitted counts are")
        yield Doubt(
            f"{zeros} zero, which can bias these estimates. The count likelihood (--method counts) "
            f"is free of that bias; it moves {moved}.",
            by > _MOVED / 2,
        )
    if (squares := found.get("least_squares")) is not None:
        moved, by = _furthest(fit, squares)
        if by > _MOVED / 2:
            yield Doubt(f"Least squares (--method cls) moves {moved}.", False)


def _noise(found: Analysis) -> Iterator[Doubt]:
    table, used = found.get("comparison"), found.fit.options["noise"]
    if table is None or found.best_noise is None:
        return
    behind = table["delta_aic"][table.index.str.startswith(used)].min()
    if behind > CLEAR:
        moved, by = _furthest(found.fit, found.best_noise)
        yield Doubt(
            f"Another noise fits better than {used}, by {behind:,.0f} in AIC: "
            f"{noise_flags(table.index[0])} moves {moved}.",
            by > _MOVED,
        )


def _sources(found: Analysis) -> Iterator[Doubt]:
    """Whether the two first sources of odds tell different stories."""
    if len(results := found.classifications) < 2:
        return
    (lead, first), (other, second), *_ = results.items()
    other = f"best model's {other}" if lead == AVERAGE else other
    short, apart = shortened(first.treatments.index)[0], []
    for treatment, name in short.items():
        one, two = (shares_of(result, treatment, "kind") for result in (first, second))
        kind = one.index[0]
        if abs(one[kind] - two.get(kind, 0)) > _APART:
            where = f" at {name}" if len(short) > 1 else ""
            shares = f"{percent(one[kind])} against {percent(two.get(kind, 0))}"
            apart.append((f"{shares} for '{attractor_name(kind)}'{where}", two.index[0] != kind))
    if apart:
        each = joined((text for text, _ in sorted(apart, key=lambda one: not one[1])), 3)
        yield Doubt(
            f"The {lead} and the {other} give different odds: {each}.",
            any(overturned for _, overturned in apart),
        )


def _cultures(found: Analysis) -> Iterator[Doubt]:
    checks, draws = found.get("diagnostics"), found.draws
    if checks is None or not checks.cultures_differ:
        return
    said = "The cultures differ from one another by more than the model allows, so "
    if draws is not None and draws.kind == "cultures":
        yield Doubt(f"{said}the intervals and odds come from resampling them whole.", False)
    else:
        remedy = "--bootstrap-kind cultures gives ones that allow for it."
        yield Doubt(f"{said}the intervals are too narrow for a new one. {remedy}", True)


def _suspects(found: Analysis) -> Iterator[Doubt]:
    checks = found.get("diagnostics")
    if checks is None or checks.suspects.empty:
        return
    cells, influence = checks.suspects, checks.suspects["influence"].abs()
    moved = influence.max()
    worst = cells.loc[influence.idxmax()] if moved > _MOVED / 2 else cells.iloc[0]
    stage = f", {worst['stage']}" if len(found.fit.rsquared) > 1 else ""
    recorded = rough(worst["observed"]) if worst["observed"] % 1 else f"{worst['observed']:,.0f}"
    said = (
        f"{counted(len(cells), 'count')} may be wrongly recorded"
        f"{'. The worst is' if len(cells) > 1 else ':'} "
        f"{found.words.place(worst['culture'], worst['time'])}{stage}, with "
        f"{recorded} recorded and {rough(worst['expected'])} expected."
    )
    if moved > _MOVED / 2:
        said += f" It moves {worst['parameter']} by {moved:.1f} standard errors."
    elif moved >= 0:
        said += " No estimate moves by as much as a standard error for one of them."
    yield Doubt(said, bool(moved > _MOVED / 2))


def _residuals(found: Analysis) -> Iterator[Doubt]:
    if (checks := found.get("diagnostics")) is None:
        return
    failed = checks.tests[checks.tests["failed"]]
    pooled = failed[failed["culture"].isna()]
    strong = pooled[(pooled["test"] == "autocorrelation") & (pooled["effect"].abs() > _STRONG)]
    if len(strong):
        stages = joined(stage_words(found.fit, stage) for stage in strong["stage"])
        yield Doubt(
            f"The errors in predicting {stages} follow one another (an autocorrelation of up to "
            f"{strong['effect'].abs().max():.2f}), so the intervals are too narrow. The model may "
            "miss a delay, a trend or counting error.",
            True,
        )
    if len(failed):
        yield Doubt(
            f"{len(failed)} of {counted(len(checks.tests), 'test')} of the residuals failed "
            f"({joined(failed['test'].unique())}), so the intervals are approximate. The "
            "diagnostics say what to try.",
            False,
        )


def _simulations(found: Analysis) -> Iterator[Doubt]:
    probed = found.get("probe")
    if probed is not None and len(failed := probed.table[probed.table["failed"]]):
        yield Doubt(
            f"Simulations of the whole census differ from the counts in {len(failed)} of "
            f"{counted(len(probed.table), 'statistic')} ({joined(failed['statistic'].unique())}), "
            "so the model misses something of the long run.",
            len(failed) > _MANY * len(probed.table),
        )


def _died(found: Analysis) -> Iterator[Doubt]:
    data, words = found.fit._likelihood.observed, found.words
    if words.pairs or not found.fit._likelihood.counts_are_true:
        return
    codes, names = data.culture
    crashed = (data.values == 0).all(axis=1) & data.fitted.any(axis=1)
    ends_empty = pd.Series((data.values == 0).all(axis=1)).groupby(codes).last()
    if dead := [names[c] for c in pd.unique(codes[crashed]) if ends_empty[c]]:
        who = f"{(words.noun if len(dead) == 1 else words.nouns).capitalize()} {joined(dead)}"
        yield Doubt(
            f"{who if words.series > 1 else 'The population'} died out. If that was an accident, "
            "and no part of the dynamics, delete the rows from the crash on: one crash can move "
            "every estimate.",
            False,
        )


def _of_others(found: Analysis) -> Iterator[Doubt]:
    """The notes of every other result, and the parts that are missing."""
    # The notes of these explain their own sections, or are of odds and draws that are not quoted.
    aside = ["choice", "demography", "diagram"]
    aside += [f"{name}_dynamics" for name in list(found.classifications)[1:]]
    aside += ["bootstrap"] if found.sources[:1] == ["posterior"] else []
    # What is said of one candidate among many is left to the sections.
    of_candidates = tuple(f"Of {name}:" for name in getattr(found.get("choice"), "fits", ()))
    for name, result in found.results.items():
        if not isinstance(result, Fit) and name not in aside:
            # A posterior that is not quoted cannot mislead; one that is the only source can.
            alone = name == "posterior" and not found.sources
            for note in getattr(result, "notes", ()):
                if not note.startswith(of_candidates):
                    yield Doubt(note, alone)
    yield from (Doubt(text, False) for text in found.skipped.values())
    for name, text in found.missing.items():
        needed = name in ("bootstrap", "bootstrap_dynamics") and not found.classifications
        yield Doubt(text, needed or name == "recommended")
