"""The section on how well the fit holds."""

from lpafit.common.text import counted
from lpafit.output.drawing import checks, series
from lpafit.output.findings.found import Analysis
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
from lpafit.output.reporting.sections.shared import (
    MOST_STAGES,
    counted_stages,
    examples,
    missing,
    named,
    present,
)

_MOST_ADVICE = 4  # findings of the diagnostics that stand in the open


def _advice(found: Analysis, findings: tuple[str, ...]) -> list[Piece]:
    resampled = getattr(found.get("bootstrap"), "kind", "") == "cultures"
    said = [
        f"{text} This page does." if resampled and "--bootstrap-kind cultures" in text else text
        for text in findings
    ]
    first, rest = points(said[:_MOST_ADVICE]), said[_MOST_ADVICE:]
    return [first, folded(f"{len(rest)} more", [points(rest)])] if rest else [first]


def _residuals(found: Analysis) -> list[Piece]:
    if (result := found.get("diagnostics")) is None:
        return missing(found, "diagnostics")
    pooled = result.tests[result.tests["culture"].isna()].drop(columns=["culture", "statistic"])
    pooled = pooled.rename(columns={"pvalue": "p", "adjusted": "adjusted p"})
    verdict = (
        f"Of {counted(len(result.tests), 'test')}, {result.tests['failed'].sum() or 'none'} "
        f"failed, with the chance of any false alarm held to {result.alpha:g}."
    )
    of_all = f" of all {found.words.nouns} pooled" if found.words.series > 1 else ""
    headings = found.words.headings
    pictures = [
        picture(
            headings.get(stage, stage),
            plotted(checks.residuals, result, stage=stage),
            (2.9, 6),
            (3, 1),
        )
        for stage in result.residuals["stage"].unique()[:MOST_STAGES]
    ]
    if len(pictures) == 1:
        pictures = [picture("", plotted(checks.residuals, result), (8.4, 2.6), (1, 3))]
    return [
        paragraph(verdict if len(result.tests) else "There were too few residuals to test."),
        *_advice(found, result.findings),
        *notes(result.notes),
        gallery(
            "Residuals should scatter evenly about 0, follow the line of the normal quantiles, and "
            "have autocorrelations within the grey band.",
            pictures,
        ),
        folded(f"The tests{of_all}", [table("Adjusted by Holm's method.", pooled)]),
        folded("R-squared", [table("On the noise scale.", result.rsquared)]),
    ]


def _simulations(found: Analysis) -> list[Piece]:
    if (result := found.get("probe")) is None:
        return missing(found, "probe")
    failed = result.table[result.table["failed"]].drop(columns=["failed", "pvalue", "adjusted"])
    said = (
        f"Of {counted(len(result.table), 'statistic')} of the counts, {len(failed) or 'none'} "
        f"{'lie' if len(failed) > 1 else 'lies'} beyond what the model gives in {result.n:,} "
        "simulations of the whole census."
    )
    return [table(said, failed) if len(failed) else paragraph(said), *notes(result.notes)]


def diagnostics(found: Analysis) -> list[Piece]:
    if found.words.pairs:
        return [*_residuals(found), *_simulations(found)]
    one = found.words.series == 1
    pictures = []
    for name, culture in examples(found):
        [stage, *_] = present(found, culture, counted_stages(found))
        draw = plotted(series.series, found.fit, stage=stage, cultures=culture)
        pictures.append(picture(named(found, name, [culture]), draw, (8.4 if one else 4.4, 2.4)))
    caption = "Each count, and its prediction from those before it"
    caption += "." if len(pictures) == found.words.series else f", in some {found.words.nouns}."
    return [*_residuals(found), gallery(caption, pictures), *_simulations(found)]
