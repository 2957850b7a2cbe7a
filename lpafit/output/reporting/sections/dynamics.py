"""The sections on what the fitted model does: its long run, and forecasts."""

from functools import partial
from typing import Any

import pandas as pd

from lpafit.dynamics.bifurcations.sweeps import OrbitDiagram
from lpafit.output.drawing import estimates, portraits, sweeps
from lpafit.output.drawing.forecasts import forecast as draw_forecast, risk
from lpafit.output.findings.answer import risks
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.long_run import attractor_name, by_treatment as in_words
from lpafit.output.findings.words import percent, shortened
from lpafit.output.reporting.pieces import (
    Piece,
    folded,
    gallery,
    notes,
    paragraph,
    picture,
    plotted,
    points,
    table,
)
from lpafit.output.reporting.sections.opening import by_treatment
from lpafit.output.reporting.sections.shared import (
    examples,
    missing,
    named,
    present,
    remarks,
    shown_treatments,
)
from lpafit.uncertainty.classification import Classification
from lpafit.uncertainty.forecasting.forecasts import Forecast

_SOURCES = ("averaged_dynamics", "bootstrap_dynamics", "posterior_dynamics")
_NOTABLE = 0.01  # a share of the draws, or of the paths


def _with_error(share: float, error: float) -> str:
    return f"{share:.1%} ± {100 * error:.1f}" if 0 < share < 1 else f"{share:.0%}"


def _shares(results: dict[str, Classification]) -> pd.DataFrame:
    """A column for each source, and a row for each attractor that any gives 1% or more."""
    every = pd.concat({source: own.shares for source, own in results.items()}, names=["source"])
    notable = every.groupby(["treatment", "attractor"])["share"].transform("max") >= _NOTABLE
    rows: dict[str, dict[str, dict[str, str]]] = {}
    for row in every[notable].reset_index().itertuples():
        cells = rows.setdefault(row.treatment, {}).setdefault(attractor_name(row.attractor), {})
        cells[row.source] = _with_error(row.share, row.mc_error)
    return pd.DataFrame(
        {"treatment": treatment, "attractor": name, **dict.fromkeys(results, "0%"), **cells}
        for treatment, own in rows.items()
        for name, cells in own.items()
    )


def _notes(results: dict[str, Classification]) -> list[str]:
    """Each note with its source, unless every source has it."""
    said = []
    for source, result in results.items():
        for note in result.notes:
            shared = all(note in other.notes for other in results.values())
            said.append(note if shared else f"{source.capitalize()}: {note}")
    return said


def _exponents(results: dict[str, Classification]) -> Piece:
    source, first = next(iter(results.items()))
    attractors = first.treatments["attractor"]
    shown = pd.DataFrame({"at the estimates": attractors.map(attractor_name)})
    for label, result in results.items():
        own = result.treatments[["chaos", "chaos_mc_error"]].to_numpy()
        shown[f"chaos, {label.partition(' ')[0]}"] = [_with_error(*pair) for pair in own]
    exponents = first._exponents().set_axis(["exponent", "with noise"], axis=1)
    exponents[attractors == "diverged"] = "-"
    caption = (
        "The share of draws that give chaos, with its Monte Carlo error; and the largest exponents "
        f"a step at the estimates, with the range of 95% of the draws of the {source}."
    )
    return table(f"{caption} {shortened(shown.index)[1]}".rstrip(), shown.join(exponents))


def long_run(found: Analysis) -> list[Piece]:
    if not (results := found.classifications):
        return missing(found, *_SOURCES)
    source, first = next(iter(results.items()))
    caption = "Every attractor with a share of 1% or more"
    shares = table(f"{caption}, and its Monte Carlo error.", _shares(results))
    words = folded("In words", [points(in_words(found))])
    pieces = [
        paragraph(
            "The skeleton is the model without its noise. Chaos is a property of the skeleton: an "
            "orbit that never repeats, with a positive largest Lyapunov exponent. The exponent "
            "with noise can be positive where the skeleton is a plain cycle, so it is no evidence "
            "of chaos."
        ),
        *missing(found, *_SOURCES),
        *remarks(found, _notes(results)),
        _exponents(results),
    ]
    if len(first.treatments) == 1:
        return [*pieces, shares, words]
    size = (4.4, 1.5 + 0.27 * len(first.treatments))
    pictures = [
        picture(f"Attractors, {label}", partial(by_treatment, estimates.shares, result), size)
        for label, result in results.items()
    ]
    exponents = partial(by_treatment, estimates.exponents, first)
    pictures.append(picture(f"Exponents, {source}", exponents, size))
    return [
        *pieces,
        gallery("The long run over the draws.", pictures),
        words,
        folded(caption, [shares]),
    ]


def _monotony(found: Analysis, result: OrbitDiagram, others: str) -> str:
    """A sentence in place of a diagram that would show no attractor, or one equilibrium alone."""
    table = result.table
    low, high = table["value"].min(), table["value"].max()
    living = table[~table["kind"].isin(["extinction", "diverged", "undetermined"])]
    does = ""
    if living.empty:
        does = "has no attractor with animals in it"
    elif len(living) == len(table) and len(living[["kind", "absent"]].drop_duplicates()) == 1:
        does = "always settles to an equilibrium" if living["kind"].iloc[0] == "equilibrium" else ""
    if not (does and found.held):
        return ""
    return (
        f"As {result.parameter} runs from {low:.3g} to {high:.3g}, with the other parameters at "
        f"{others}, the skeleton {does}. So there are no bifurcations to draw."
    )


def diagram(found: Analysis) -> list[Piece]:
    if (result := found.get("diagram")) is None:
        return missing(found, "diagram")
    others = "their estimates" if found.held in ("", "all") else f"those of {found.held}"
    if said := _monotony(found, result, others):
        return [paragraph(said)]
    marked = "the estimate" if found.held else "the treatments that differ in it alone"
    fixed = ", from simulated data" if found.fit._likelihood.design.census.simulated else ""
    caption = (
        f"The attractors of the skeleton as {result.parameter} changes, with the other parameters "
        f"at {others if found.held else 'their values in the treatments'}{fixed}. Dashed lines "
        f"mark {marked}. One point is an equilibrium, a few are a cycle, and a band is a loop or, "
        "where the exponent is above 0, chaos."
    )
    draw = plotted(sweeps.orbit_diagram, result, marks=found.marks)
    layout: dict[str, Any] = {"sharex": True, "height_ratios": (3, 1)}
    return [picture(caption, draw, (7.4, 5), (2, 1), **layout), *notes(result.notes)]


def _portrait(found: Analysis, treatment: str, cultures: list[str], ax: Any) -> None:
    census = found.fit.data
    census = census[census["culture"].isin(cultures)]
    if _settles(found):
        by_culture = census.groupby("culture", observed=True)["time"]
        census = census[2 * by_culture.cumcount() >= by_culture.transform("size") - 1]
    roots = len(found.fit.model.stages) > 1
    portraits.phase_portrait(
        found.fit, at=treatment, data=census, roots=roots, seed=found.seed, ax=ax
    )


def _settles(found: Analysis) -> bool:
    """Whether the cultures are long enough to spare their first half, the transient."""
    return found.fit.nobs >= 30 * len(found.fit._likelihood.design.culture.names)


def attractors(found: Analysis) -> list[Piece]:
    if found.words.pairs:
        return []  # their starts were chosen, so they say nothing of where a population settles
    treatments, rest = shown_treatments(found)
    pictures = [
        picture(named(found, *one), partial(_portrait, found, *one), (4.4, 3.7))
        for one in treatments.items()
    ]
    which = "The later half of the counts" if _settles(found) else "All the counts"
    caption = (
        f"{which}, over the skeleton's attractor and a long simulation with noise. If the model "
        f"is right, settled counts lie within that cloud.{rest}"
    )
    if len(found.fit.model.stages) > 1:
        caption += " The axes are on a square-root scale."
    if not found.fit._likelihood.counts_are_true:
        caption += " The cloud is of true counts, and counting error scatters a census beyond it."
    return [gallery(caption, pictures)]


def forecasts(found: Analysis) -> list[Piece]:
    if (result := found.get("forecast")) is None:
        return missing(found, "forecast")
    words, steps = found.words, int(result.bands["step"].max())
    known, short = list(pd.unique(result.bands["culture"])), words.treatments
    shown = {k: named(found, name, [k]) for name, k in examples(found) if k in known}
    origin = "the last census" if words.series == 1 else "each culture's last census"
    if not shown:
        shown = {k: short.get(k, k) if len(known) > 1 else "" for k in known[:4]}
        origin = "the median start" if words.pairs and known[0] in short else "the given start"
    each = 1 if len(shown) > 3 else 6 // len(shown)
    pictures = [
        picture(caption, plotted(draw_forecast, result, cultures=k, stage=stage), (4.4, 2.7))
        for k, caption in shown.items()
        for stage in present(found, k, found.fit.model.stages)[:each]
    ]
    some = f", in some {words.nouns}" if len(shown) < len(known) else ""
    chances = [f"{clause[0].upper()}{clause[1:]}." for clause in risks(found, "", _NOTABLE)]
    # Under environmental noise no path can die out, and a note says so.
    if not chances and found.fit.options["noise"] != "environmental":
        chances = ["The chance of extinction in that time is under 1%."]
    # A few paths that run away decide the mean.
    last = result.bands[result.bands["step"] == steps].drop(columns=["step", "mean"])
    said = f"The forecast runs {words.span(steps)} from {origin}, with {result._sources}."
    return [
        paragraph(" ".join([said, *chances])),
        *remarks(found, result.notes),
        gallery(f"The median and the bands of the paths{some}.", pictures),
        *_risk(result),
        folded("In figures", [table(f"Quantiles after {words.span(steps)}.", last)]),
    ]


def _risk(result: Forecast) -> list[Piece]:
    """How long it takes to die out, or to cross a threshold."""
    times = result.times[result.times["chance"] >= _NOTABLE].sort_values("chance", ascending=False)
    if times.empty:
        return []
    times = times.assign(chance=times["chance"].map(percent))
    caption = "The chance of each event, and the steps until it; a dash is beyond the forecast."
    pictures = [
        picture(
            row.event, plotted(risk, result, events=row.event, cultures=row.culture), (4.4, 2.7)
        )
        for row in times.drop_duplicates("event").head(4).itertuples()
    ]
    return [
        gallery("The chance that it has happened by each step.", pictures),
        table(caption, times),
    ]
