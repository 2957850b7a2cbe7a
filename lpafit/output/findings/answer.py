"""The first words of a report or of `lpafit fit`: a few sentences, computed from the results."""

import re
from dataclasses import dataclass

import pandas as pd

from lpafit.common.results import Block
from lpafit.common.text import figure, joined
from lpafit.diagnostics.density import density_dependence
from lpafit.output.attempts import reason
from lpafit.output.findings import long_run
from lpafit.output.findings.doubts import QUOTED_RISK, Doubt, doubts, noise_flags
from lpafit.output.findings.found import CLEAR, Analysis
from lpafit.output.findings.words import percent, rough, stage_words

_SENTENCES = 4
_MOST_QUOTED, _MOST_BESIDE = 8, 4  # estimates in a sentence; and where the long run is the news
_MOST_SHOWN = 5  # doubts that stand in the open


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The answer, what may overturn it, and the lesser doubts."""

    answer: list[str]
    overview: tuple[str, pd.DataFrame] | None  # a caption, and a row for each treatment
    serious: list[str]
    lesser: list[str]
    fit: list[str]
    long_run: list[str]

    def record(self) -> dict[str, list[str]]:
        """For JSON. `distrust` has every doubt, and starts with the `serious` ones."""
        return {
            "answer": self.answer,
            "fit": self.fit,
            "long_run": self.long_run,
            "serious": self.serious,
            "distrust": self.serious + self.lesser,
        }

    def blocks(self) -> list[Block]:
        """For a terminal."""
        blocks: list[Block] = [" ".join(self.answer)]
        if self.overview:
            blocks += [f"{self.overview[0].removesuffix('.')}:", self.overview[1]]
        return [*blocks, "What could change this:", *self.serious] if self.serious else blocks


def findings(found: Analysis) -> Findings:
    """All that is said before the detail."""
    try:
        return _findings(found)
    except Exception as error:  # the results themselves are still worth having
        said = [f"The results could not be summed up in words. {reason(error)}"]
        notes = list(found.fit.notes)
        return Findings(answer=said, overview=None, serious=notes, lesser=[], fit=[], long_run=[])


def _findings(found: Analysis) -> Findings:
    # A random walk matters only where an attractor is named, or a forecast made.
    named = found.classifications or found.get("forecast") or found.get("demography")
    walk = density_dependence(found.fit) if named else None
    doubted, quality = walk is not None and not walk.shown, _quality(found)
    caution = re.split(r"(?<=\.) (?=[A-Z])", walk.verdict)[:1] if walk and doubted else []
    said = [quality, *caution, *long_run.in_brief(found, hedged=doubted), *_ahead(found)]
    if (choice := found.get("choice")) is not None:
        said = [_chosen(found), *said[len(said) >= _SENTENCES :]]
    if len(said) < _SENTENCES and choice is None:
        said[1:1] = _estimates(found)
    if not found.fit.converged:
        said[0] = "The fit did not converge, so none of what follows can be relied on."
    every = doubts(found)
    if walk and doubted:
        every.insert(0, Doubt(walk.verdict, serious=True))
    elif walk and walk.caveat:
        # A lone series is seldom a full count, and its attractor rests on the density dependence.
        every.append(Doubt(walk.caveat, serious=found.words.series == 1))
    serious = list(dict.fromkeys(one.text for one in every if one.serious))[:_MOST_SHOWN]
    ranked = sorted(every, key=lambda one: not one.serious)
    lesser = [text for text in dict.fromkeys(one.text for one in ranked) if text not in serious]
    treatments = long_run.by_treatment(found)
    return Findings(
        answer=said,
        overview=long_run.overview(found),
        serious=[found.words.own(text) for text in serious],
        lesser=[found.words.own(text) for text in lesser],
        fit=[noise_in_words(found), quality],
        long_run=[*caution, *treatments] if treatments else [],
    )


def _chosen(found: Analysis) -> str:
    """How the weight falls among the models, and which of them the page describes."""
    weights, best = found.needs("choice").weights, found.fit.model.name
    (first, share), *rest = weights.items()
    if len(rest) == 1:
        said = f"The {first} model has {percent(share)} of the weight of evidence"
        said += f" against the {rest[0][0]}" + ("" if rest[0][0].endswith("walk") else " model")
    else:
        said = f"Of {len(weights)} models, {first} has the most weight of evidence"
        said += f" ({percent(share)})"
        if next_ := [f"{name} ({percent(own)})" for name, own in rest[:2] if own >= 0.01]:
            said += f", then {joined(next_)}"
    return f"{said}." if first == best else f"{said}; {best} gives the best single fit."


def _quality(found: Analysis) -> str:
    fit, words = found.fit, found.words
    explained = fit.rsquared.dropna()
    if explained.empty:
        return "The fitted counts do not vary, so the model has nothing to explain."

    def named(stage: str) -> str:
        return "the counts" if len(fit.rsquared) == 1 else stage_words(fit, stage)

    some, none = explained[explained >= 0.005], explained[explained < 0.005]
    parts = [
        f"{percent(share)}{'' if i else ' of the variation'} in {named(stage)}"
        for i, (stage, share) in enumerate(some.items())
    ]
    does = [f"explains {joined(parts, 30)}"] if parts else []
    if len(none):
        does.append(f"predicts {joined(map(named, none.index), 30)} no better than a constant does")
    lead = "From one census to the next"
    if words.pairs:
        lead = "From the start of each pair to its end"
    elif words.unit:
        lead = f"Looking {words.span(1)} ahead"
    return f"{lead}, the model {', but '.join(does)}."


def _estimates(found: Analysis) -> list[str]:
    fit = found.fit
    if not 0 < len(fit.params) <= (_MOST_BESIDE if found.classifications else _MOST_QUOTED):
        return []
    ends, each = (found.draws or fit).conf_int(), []
    for name, value in fit.params.items():
        low, high = (figure(end, 3) for end in ends.loc[name])
        interval = "no interval" if ends.loc[name].isna().any() else f"{low} to {high}"
        each.append(
            f"{name} is not identified"
            if name in fit.unidentified
            else f"{name} is {figure(value, 3)} ({interval})"
        )
    return [f"With 95% intervals, {joined(each)}."]


def _ahead(found: Analysis) -> list[str]:
    """The greatest risk in the forecast; and for one series, where it will be."""
    if (result := found.get("forecast")) is None:
        return []
    words, steps = found.words, int(result.bands["step"].max())
    last, parts = result.bands[result.bands["step"] == steps], []
    if len(last) == 1 and last[["2.5%", "97.5%"]].notna().all(axis=None):
        whole = found.fit._likelihood.observed.whole
        low, high = (rough(last[end].item(), whole=whole) for end in ("2.5%", "97.5%"))
        when = f"in {last['time'].item():g}" if words.calendar else f"after {words.span(steps)}"
        parts.append(f"the count {when} should lie between {low} and {high} (95% band)")
    # Where swings grow without limit, it is the model's form that drives a path to extinction.
    least = QUOTED_RISK if found.unbounded <= 0.5 else 2
    said = ", and ".join([*parts, *risks(found, "by then" if parts else "", least)][:2])
    return [f"{said[0].upper()}{said[1:]}."] if said else []


def risks(found: Analysis, when: str, least: float) -> list[str]:
    """A clause for each threshold, and for each extinction with a chance of at least `least`."""
    chances, words, stages = found.needs("forecast").chances, found.words, found.fit.model.stages
    first, last = (
        chances[chances["step"] == step].set_index("culture").drop(columns=["step", "time"])
        for step in (0, chances["step"].max())
    )
    said, when = [], when or f"within {words.span(int(chances['step'].max()))}"
    for event in sorted(last, key=lambda name: name.endswith("extinct")):
        own = last[event][first[event] < 1]  # what has already happened is no risk
        if own.empty or (event.endswith("extinct") and own.max() < least):
            continue
        what = "extinction" if event == "extinct" else event
        if event.endswith(" extinct"):
            lost = event.removesuffix(" extinct")
            what = f"losing {stage_words(found.fit, lost) if lost in stages else lost}"
        chance = percent(own.max())
        if len(last) > 1 and own.max():
            where = own.idxmax() if words.pairs else f"{words.noun} {own.idxmax()}"
            chance = f"highest in {where}, at {chance}"
        said.append(f"the chance of {what} {when} is {chance}")
    return said


def noise_in_words(found: Analysis) -> str:
    """Which noise fits best, and which is used."""
    table, used = found.get("comparison"), found.fit.options["noise"]
    if found.get("choice") is not None:
        return f"The noise was chosen with the model, and is {used}."
    if table is None:
        return f"The kinds of noise were not compared. This analysis assumes {used} noise."
    best, behind = table.index[0], table["delta_aic"][1:]
    others = joined(f"{name} by {gap:,.{int(gap < 10)}f}" for name, gap in behind.items())
    said = f"Of {len(table)} kinds of noise, {best} fits best: in AIC it leads {others}."
    if round(behind.min(), 1) <= CLEAR:
        said += f" A lead of {CLEAR:g} or less is too small to tell two apart."
    said += f" This analysis uses {used} noise"
    if table["delta_aic"][table.index.str.startswith(used)].min() < CLEAR:
        return f"{said}."
    why = ", one of the two simple scales" if found.usual_noise else ""
    return f"{said}{why}; {noise_flags(best)} repeats it with the best."
