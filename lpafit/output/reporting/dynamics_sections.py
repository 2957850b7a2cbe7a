"""The sections on what the fitted model does: its long run, and forecasts."""

from functools import partial
from typing import Any

import pandas as pd

from lpafit.output.drawing import estimates, portraits, sweeps
from lpafit.output.drawing.forecasts import forecast as draw_forecast
from lpafit.output.reporting.analysis import Analysis
from lpafit.output.reporting.findings import percent, stage_words
from lpafit.output.reporting.fit_sections import examples, missing, named, shown_treatments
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

_SOURCES = {"bootstrap_dynamics": "bootstrap", "posterior_dynamics": "posterior"}


def long_run(found: Analysis) -> list[Piece]:
    results = {label: r for name, label in _SOURCES.items() if (r := found.get(name)) is not None}
    if not results:
        return missing(found, *_SOURCES)
    source, first = next(iter(results.items()))
    overview = pd.DataFrame({"at the estimates": first.treatments["attractor"]})
    for label, result in results.items():
        own = result.treatments[["chaos", "chaos_mc_error"]].to_numpy()
        overview[f"chaos, {label}"] = [
            f"{share:.1%} ± {100 * error:.1f}" if share else "0%" for share, error in own
        ]
    overview = overview.join(first._exponents().set_axis(["exponent", "with noise"], axis=1))
    size = (4.6, 1.5 + 0.27 * len(overview))
    pictures = [
        picture(f"Attractors, {label}", plotted(estimates.shares, result), size)
        for label, result in results.items()
    ]
    pictures.append(picture(f"Exponents, {source}", plotted(estimates.exponents, first), size))
    detail = [
        table(f"Of the {label}.", r.shares.query("share >= 0.01").drop(columns=["kind", "period"]))
        for label, r in results.items()
    ]
    return [
        paragraph(
            "The skeleton is the model without its noise. Chaos is a property of the skeleton: an "
            "orbit that never repeats, with a positive largest Lyapunov exponent. The exponent "
            "with noise can be positive where the skeleton is a plain cycle, so it is no evidence "
            "of chaos."
        ),
        table(
            "The share of draws that give chaos, with its Monte Carlo error; and the largest "
            f"exponents a step, with 95% {source} intervals.",
            overview,
        ),
        *missing(found, *_SOURCES),
        *notes(dict.fromkeys(note for result in results.values() for note in result.notes)),
        gallery("The long run over the draws. A cycle's bar shows its period.", pictures),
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
    treatments, rest = shown_treatments(found)
    pictures = [
        picture(named(*one), partial(_portrait, found, *one), (4.4, 3.7))
        for one in treatments.items()
    ]
    which = "The later half of each culture's counts" if _settles(found) else "All the counts"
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
    known, steps = set(result.bands["culture"]), result.bands["step"].max()
    pictures = [
        picture(
            named(name, [culture]), plotted(draw_forecast, result, cultures=culture), (4.4, 2.7)
        )
        for name, culture in examples(found)
        if culture in known
    ]
    last = result.bands[result.bands["step"] == steps].drop(columns="step")
    extinct = result.chances[result.chances["step"] == steps].set_index("culture")["extinct"]
    dead = result.chances["culture"][
        (result.chances["step"] == 0) & (result.chances["extinct"] == 1)
    ]
    extinct, risk = (
        extinct.drop(dead),
        f"In no path does a {'living ' if len(dead) else ''}culture die out.",
    )
    if extinct.any():
        risk = f"Culture {extinct.idxmax()} is likeliest to die out: {percent(extinct.max())}."
    stage = stage_words(found.fit, found.fit.model.stages[0])
    return [
        paragraph(
            f"{steps} steps on from each culture's last census, with {result._sources}. {risk}"
        ),
        *notes(result.notes),
        gallery(f"Forecasts of {stage} in some cultures.", pictures),
        folded("Every culture and stage", [table(f"After {steps} steps.", last)]),
    ]
