"""The sections on what the fitted model does: its long run, and forecasts."""

from functools import partial
from typing import Any

import pandas as pd

from lpafit.common.text import joined
from lpafit.output.drawing import estimates, portraits, sweeps
from lpafit.output.drawing.forecasts import forecast as draw_forecast, risk
from lpafit.output.findings.answer import risks
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.long_run import by_treatment as in_words
from lpafit.output.findings.words import shortened, stage_words
from lpafit.output.reporting.pieces import (
    Piece,
    folded,
    gallery,
    notes,
    paragraph,
    picture,
    plotted,
    table,
)
from lpafit.output.reporting.sections.opening import by_treatment
from lpafit.output.reporting.sections.shared import examples, missing, named, shown_treatments
from lpafit.uncertainty.classification import Classification
from lpafit.uncertainty.forecasting.forecasts import Forecast

_SOURCES = ("averaged_dynamics", "bootstrap_dynamics", "posterior_dynamics")


def _shares(result: Classification) -> pd.DataFrame:
    shares = result.shares[result.shares["share"] >= 0.01]
    shown = {
        "treatment": shares["treatment"],
        "attractor": shares["attractor"],
        "share": shares["share"].map("{:.1%}".format),
        "Monte Carlo error": shares["mc_error"].map("{:.1%}".format),
    }
    return pd.DataFrame(shown)


def _notes(results: dict[str, Classification]) -> list[str]:
    """Each note once, and with its source unless every source has it."""
    said = []
    for source, result in results.items():
        for note in result.notes:
            shared = all(note in other.notes for other in results.values())
            if not (result.random_walk and note == result._caution):
                said.append(note if shared else f"{source.capitalize()}: {note}")
    return list(dict.fromkeys(said))


def long_run(found: Analysis) -> list[Piece]:
    if not (results := found.classifications):
        return missing(found, *_SOURCES)
    source, first = next(iter(results.items()))
    overview = pd.DataFrame({"at the estimates": first.treatments["attractor"]})
    for label, result in results.items():
        own = result.treatments[["chaos", "chaos_mc_error"]].to_numpy()
        overview[f"chaos, {label.partition(' ')[0]}"] = [
            f"{share:.1%} ± {100 * error:.1f}" if share else "0%" for share, error in own
        ]
    overview = overview.join(first._exponents().set_axis(["exponent", "with noise"], axis=1))
    shared = shortened(overview.index)[1]
    size = (4.4, 1.5 + 0.27 * len(overview))
    pictures = [
        picture(f"Attractors, {label}", partial(by_treatment, estimates.shares, result), size)
        for label, result in results.items()
    ]
    exponents = partial(by_treatment, estimates.exponents, first)
    pictures.append(picture(f"Exponents, {source}", exponents, size))
    detail = [table(f"Of the {label}.", _shares(r)) for label, r in results.items()]
    return [
        *notes([first._caution] if first.random_walk else []),
        paragraph(
            "The skeleton is the model without its noise. Chaos is a property of the skeleton: an "
            "orbit that never repeats, with a positive largest Lyapunov exponent. The exponent "
            "with noise can be positive where the skeleton is a plain cycle, so it is no evidence "
            "of chaos."
        ),
        table(
            "The share of draws that give chaos, with its Monte Carlo error; and the largest "
            f"exponents a step, with 95% intervals from the {source}. {shared}",
            overview,
        ),
        *missing(found, *_SOURCES),
        *notes(_notes(results)),
        gallery("The long run over the draws. A cycle's bar shows its period.", pictures),
        folded("In words", [Piece("points", "", in_words(found))]),
        folded("Every attractor with a share of 1% or more", detail),
    ]


def diagram(found: Analysis) -> list[Piece]:
    if (result := found.get("diagram")) is None:
        return missing(found, "diagram")
    others = "their estimates" if found.held in ("", "all") else f"those of {found.held}"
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
        by_culture = census.groupby("culture")["time"]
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
    stages = found.fit.model.stages[: 1 if len(shown) > 2 else 4 // len(shown)]
    pictures = [
        picture(caption, plotted(draw_forecast, result, cultures=k, stage=stage), (4.4, 2.7))
        for k, caption in shown.items()
        for stage in stages
    ]
    what = joined(stage_words(found.fit, stage) for stage in stages)
    some = f", in some {words.nouns}" if len(shown) < len(known) else ""
    chances = " ".join(f"{clause[0].upper()}{clause[1:]}." for clause in risks(found))
    last = result.bands[result.bands["step"] == steps].drop(columns="step")
    return [
        paragraph(f"The forecast runs {words.span(steps)} from {origin}, with {result._sources}."),
        paragraph(chances or "The chance of extinction in that time is under 1%."),
        *notes(result.notes),
        gallery(f"Forecasts of {what}{some}.", pictures),
        *(_risk(result) if result._risky else []),
        folded("In figures", [table(f"After {words.span(steps)}.", last)]),
    ]


def _risk(result: Forecast) -> list[Piece]:
    """How long it takes to die out, or to cross a threshold."""
    times = result.times[result.times["chance"] > 0].sort_values("chance", ascending=False)
    caption = "The chance of each event, and the steps until it; a dash is beyond the forecast."
    pictures = [
        picture(str(event), plotted(risk, result, events=event), (4.4, 2.7))
        for event in times["event"].unique()[:4]
    ]
    return [
        gallery("The chance that it has happened by each step.", pictures),
        table(caption, times),
    ]
