"""The section on what the fitted model says about the population."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from lpafit.ecology.demography import Demography
from lpafit.output.drawing.demography import draw_elasticities, draw_treatments, in_words
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.words import shortened
from lpafit.output.reporting.pieces import Piece, folded, gallery, paragraph, picture, table
from lpafit.output.reporting.sections.shared import MOST_PICTURES, missing, remarks

_GROUPS = {
    "At low density": ("growth_rate", "R0"),
    "The positive equilibrium": ("equilibrium",),
    "Its stability": ("multiplier", "return_time", "reactivity"),
    "Means over the cycle that replaces it": ("mean",),
}
_STRUCTURE = {
    "The stable stage distribution": ("stable_stage",),
    "Reproductive values": ("reproductive_value",),
}


def _renamed(result: Demography, names: Mapping[str, str]) -> Demography:
    """The result with other names for its treatments."""

    def renamed(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(treatment=frame["treatment"].map(names))

    return replace(
        result,
        table=renamed(result.table),
        elasticities=renamed(result.elasticities),
        invasions=renamed(result.invasions),
    )


def _tables(result: Demography, groups: Mapping[str, tuple[str, ...]]) -> list[Piece]:
    """A table for each group of quantities, with a row a treatment; or one for a lone treatment."""
    every = result._quantities()
    kinds = pd.Index([name.partition("[")[0] for name in every.index])
    if every.shape[1] == 1:
        groups = {"Estimates": tuple(kind for own in groups.values() for kind in own)}
    pieces = []
    for caption, own in groups.items():
        part = every[kinds.isin(own)].rename(index=in_words)
        known = part != "-"
        part = part.loc[known.any(axis=1), known.any()]
        if part.size and every.shape[1] == 1:
            part = part.set_axis(["estimate"], axis=1)
        elif part.size:
            part = part.T.rename_axis(index="treatment", columns=None)
        else:
            continue
        pieces.append(table(f"{caption}, with {result._intervals}.", part))
    return pieces


def section(found: Analysis) -> list[Piece]:
    if (result := found.get("demography")) is None:
        return missing(found, "demography")
    short, shared = shortened(result._treatments)
    result, span = _renamed(result, short), found.words.span(1)
    step = "" if span == "1 step" else f" A step is {span}."
    pieces = [
        paragraph(
            "A rare population multiplies by its growth rate at each step, and R0 is the number "
            "of offspring in one of its members' lives. An equilibrium is stable if its multiplier "
            "is below 1; a small disturbance then shrinks to 37% in the return time, in steps, "
            "though it can grow at first if the reactivity is positive. All are of the model "
            f"without its noise.{step} {shared}".rstrip()
        ),
        *_tables(result, _GROUPS),
    ]
    if len(result.invasions):
        caption = "Who can invade whom: the log growth a step of a rare invader among residents."
        pieces.append(table(caption, result._invasions()))
    pieces += remarks(found, result.notes)
    if (count := len(result._treatments)) > 1:
        caption = f"The treatments side by side, with {result._intervals}."
        size = (8.4, min(1.3 + 0.3 * count, 14))
        pieces.append(picture(caption, partial(draw_treatments, result), size, (1, 3), sharey=True))
    if structure := _tables(result, _STRUCTURE):
        pieces.append(
            folded("Stage distribution and reproductive values at low density", structure)
        )
    return pieces + _elasticities(result)


def _elasticities(result: Demography) -> list[Piece]:
    treatments, count = result._treatments[:MOST_PICTURES], len(result._treatments)
    rest = f" These are the first {MOST_PICTURES} of {count}." if count > MOST_PICTURES else ""
    tables = {name: own for name in treatments if len(own := result._elasticities(name))}
    if not tables:
        return []
    pictures = [
        picture(
            k if count > 1 else "",
            partial(draw_elasticities, result, k),
            (4.4, 1.4 + 0.32 * len(own)),
        )
        for k, own in tables.items()
    ]
    caption = (
        "Elasticities: the percentage by which each quantity changes when a parameter grows by "
        f"1% of its value.{rest}"
    )
    detail = [
        table(f"{k}." if count > 1 else "", own.rename(columns=in_words))
        for k, own in tables.items()
    ]
    return [gallery(caption, pictures), folded("Elasticities in figures", detail)]
