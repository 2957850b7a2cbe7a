"""The section on the model: its equations, and what each symbol means."""

from lpafit.common.text import joined
from lpafit.engine.expressions import shifted
from lpafit.models.system import describe
from lpafit.output.findings.found import Analysis
from lpafit.output.reporting.pieces import Piece, blocks, folded, paragraph, points, table
from lpafit.output.reporting.sections.equations import Typesetter

_NOISES = {
    "demographic": "is demographic, the luck of individuals: normal on the square-root scale",
    "environmental": "is environmental, good and bad times that all share: normal on the log scale",
    "mixed": "is normal on a scale between the square root and the logarithm, set by kappa",
    "poisson": "is Poisson",
    "negative-binomial": "is negative binomial, with a variance of m + kappa m² about a mean m",
}


def _source(found: Analysis, name: str) -> str:
    """Where a parameter's value comes from."""
    fit = found.fit
    design, parameter = fit._likelihood.design, fit.model.parameters[name]
    said = []
    if any(slot.parameter == name for slot in design.slots):
        column = design.options.vary.get(name)
        said.append(f"estimated for each {column}" if column else "estimated")
    elif (value := design.options.fixed.get(name, parameter.value)) is not None:
        said.append(f"held at {describe({name: value}).partition('=')[2]}")
    if any(name in group.set for group in design.groups):
        said.append("set by the table" + (" where it gives a value" if said else ""))
    return ", or ".join(said) or "held for each level"


def _meanings(found: Analysis, setter: Typesetter) -> list[tuple[str, str]]:
    definition, counted = found.fit.model._definition, found.fit._likelihood.observed.columns
    rows = []
    for name, stage in definition.stages.items():
        unseen = name not in counted or found.fit.data[name].isna().all()
        said = [stage.label if stage.label != name else "", "not counted itself" if unseen else ""]
        if heading := found.words.headings.get(name):
            said.append(f"from the column '{heading}'")
        rows.append((name, ", ".join(filter(None, said))))
    for name, covariate in definition.covariates.items():
        label = "" if covariate.label == name else f"{covariate.label}, "
        rows.append((name, f"{label}a covariate from the table"))
    for name, parameter in definition.parameters.items():
        source = _source(found, name)
        rows.append((name, f"{parameter.label} ({source})" if parameter.label else source))
    return [(setter.inline(name), text) for name, text in rows if text]


def choice(found: Analysis) -> list[Piece]:
    """How the model was chosen, if it was left to us."""
    if (result := found.get("choice")) is None:
        return []
    failed = result.table.loc[result.table["error"] != "", ["error"]]
    *prose, ranking = result._blocks()[:4]
    names = {"observation": "counting error", "aicc": "AICc", "delta": "ΔAICc"}
    # The best fit's notes stand under its estimates.
    own = [note for note in result.notes if not note.endswith(found.fit.notes)]
    return [
        *blocks([*prose, ranking.rename(columns=names)]),
        paragraph(
            "The odds of each long run and the forecast are averaged over the candidates by "
            "weight. All else on this page is of the best alone, as if it were known to be right. "
            "To have another, give --model."
        ),
        *([folded("Notes on the ranking", [points(own)])] if own else []),
        *(
            [folded("Candidates that could not be ranked", [table("", failed)])]
            if len(failed)
            else []
        ),
    ]


def equations(found: Analysis) -> list[Piece]:
    model, words = found.fit.model, found.words
    definition, trees = model._definition, model._definition.equations
    setter = Typesetter([*definition.stages, *definition.covariates])
    steps = zip(model.stages, trees.following, strict=False)
    pieces = [
        paragraph(f"{definition.description.removesuffix('.')}." if definition.description else ""),
        Piece("equations", "", [setter.equation(shifted(k, 1), tree) for k, tree in steps]),
    ]
    if trees.terms:
        pieces.append(Piece("equations", "where", [setter.equation(*k) for k in trees.terms]))
    if definition.observe:
        laws = joined((f"{k} is {line.law}" for k, line in definition.observe.items()), 48)
        expected = zip(definition.observe, trees.observed[::2], strict=True)
        lines = [setter.equation(f"expected {column}", tree) for column, tree in expected]
        pieces.append(Piece("equations", f"The count of {laws}, with", lines))
    step = f"One step of t is {words.span(1)}. " if words.unit and not words.pairs else ""
    noise = f"The noise about these values {_NOISES[found.fit.options['noise']]}."
    if found.fit._likelihood.design.options.filtered(model):
        noise += " All this is of the true counts, which have to be inferred from the census."
    return [
        *(piece for piece in pieces if piece.text or piece.content),
        paragraph(step + noise),
        Piece("terms", "", _meanings(found, setter)),
        folded("The model file", [Piece("code", "", model.text.splitlines())]),
    ]
