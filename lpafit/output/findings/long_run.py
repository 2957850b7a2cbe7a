"""The long run in words: a sentence or two in all, a few on each treatment, and a table."""

import pandas as pd

from lpafit.common.text import joined
from lpafit.ecology.invasions import invaders
from lpafit.estimation.experiment.levels import CONTROL
from lpafit.output.findings.found import AVERAGE, Analysis
from lpafit.output.findings.words import Words, percent, rough, shortened
from lpafit.uncertainty.classification import Classification

_MOST_TREATMENTS = 20
_LIKELY, _SURE, _PLAUSIBLE = 0.5, 0.95, 0.05
_NO_CHAOS = ", with no sign of chaos."
_FATES = {
    "extinction": "dies out",
    "equilibrium": "settles to an equilibrium",
    "cycle": "cycles",
    "loop": "oscillates without ever quite repeating",
    "chaos": "is chaotic",
    "diverged": "grows without bound",
    "undetermined": "has not settled by the end of a long run",
}
_NAMES = {
    "diverged": "unbounded",
    "undetermined": "unsettled",
}
_OUTCOMES = {
    "extinction": "extinction",
    "equilibrium": "an equilibrium",
    "cycle": "a cycle",
    "loop": "an oscillation that never quite repeats",
    "chaos": "chaos",
    "diverged": "unbounded",
    "undetermined": "an orbit that does not settle",
}
_ODDS = {
    "posterior": "posterior probability {}",
    "bootstrap": "{} of bootstrap replicates",
    AVERAGE: "odds {}, averaged over the models",
}


def _split(attractor: str) -> tuple[str, str]:
    """('2-cycle', ' with X alone') for '2-cycle of X alone'."""
    name, _, persisting = attractor.partition(" of ")
    return name, f" with {persisting}" if persisting else ""


def attractor_name(attractor: str) -> str:
    """The attractor as a table or a list of rivals names it."""
    name, _, persisting = attractor.partition(" of ")
    return _NAMES.get(name, name) + (f" of {persisting}" if persisting else "")


def fate(words: Words, attractor: str) -> str:
    """'settles into a cycle of 4 weeks'."""
    name, absent = _split(attractor)
    if name.endswith("-cycle"):
        return f"settles into a cycle of {words.span(int(name.removesuffix('-cycle')))}{absent}"
    if name == "diverged" and words.states > 1:
        return f"grows or swings without limit{absent}"
    return _FATES.get(name, name) + absent


def shares_of(result: Classification, treatment: str, by: str = "attractor") -> pd.Series:
    """A treatment's share of each attractor, or of each `kind`, commonest first."""
    own = result.shares[result.shares["treatment"] == treatment]
    return own.groupby(by, sort=False)["share"].sum().sort_values(ascending=False, kind="stable")


def _outcomes(result: Classification, treatment: str) -> pd.Series:
    """The shares that the answer and its table quote, commonest first.

    Where a cycle is likely and only its period is in doubt, all periods are one outcome, 'cycle'.
    """
    exact = shares_of(result, treatment)
    merged = exact.groupby(exact.index.str.replace(r"^\d+-", "", regex=True), sort=False).sum()
    merged = merged.sort_values(ascending=False, kind="stable")
    return merged if exact.iloc[0] <= _LIKELY < merged.iloc[0] else exact


def _likeliest(result: Classification, treatment: str) -> tuple[str, float]:
    return next(iter(_outcomes(result, treatment).items()))  # type: ignore[return-value]


def _level(found: Analysis) -> str:
    """' of about 1,500', for a model of one stage."""
    result, [stage, *others] = found.get("demography"), found.fit.model.stages
    if result is None or others:
        return ""
    own = result.table["estimate"][result.table["quantity"] == f"equilibrium[{stage}]"].dropna()
    whole = found.fit._likelihood.observed.whole
    return f" of about {rough(own.item(), whole=whole)}" if len(own) == 1 else ""


def _of_one(found: Analysis, source: str, result: Classification) -> str:
    [treatment], words = result.treatments.index, found.words
    (attractor, share), chaos = _likeliest(result, treatment), result.treatments["chaos"].iloc[0]
    odds = _ODDS[source].format(percent(share))
    where = "" if treatment == "all" else f" at {treatment}"
    if share > _LIKELY:
        does = fate(words, attractor)
        if share < _SURE:
            does = f"most likely {does}".replace("most likely is", "is most likely")
        who = "community" if len(invaders(found.fit.model)) else "population"
        said = f"without noise the {who}{where} {does}"
        said += f"{_level(found) if attractor == 'equilibrium' else ''} ({odds})"
        shown = [attractor]
    else:
        rivals = shares_of(result, treatment).head(3)
        each = [f"{attractor_name(k)} {percent(v)}" for k, v in rivals.items()]
        said = f"the long run{where} is uncertain, with the {source} giving {joined(each)}"
        shown = list(rivals.index)
    if any(name.startswith("chaos") for name in shown):
        return f"{said}."
    if chaos:
        return f"{said}; the odds of chaos are {percent(chaos)}."
    return f"{said}{_NO_CHAOS}"


def _outcome(result: Classification, treatment: str) -> str:
    """'an equilibrium in which only Y persists'. Cycles of all periods are one outcome."""
    attractor, share = _likeliest(result, treatment)
    if share <= _LIKELY:
        return "uncertain"
    kind, _, persisting = attractor.partition(" of ")
    outcome = _OUTCOMES["cycle" if kind.endswith("-cycle") else kind]
    # A treatment that never had a species has not lost it.
    if not persisting or treatment.endswith(persisting):
        return outcome
    verb = "persist" if "," in persisting else "persists"
    return f"{outcome} in which only {persisting.removesuffix(' alone')} {verb} ({percent(share)})"


def _of_several(source: str, result: Classification) -> list[str]:
    short, groups = shortened(result.treatments.index)[0], dict[str, list[str]]()
    for treatment, name in short.items():
        groups.setdefault(_outcome(result, treatment), []).append(name)

    def where(names: list[str]) -> str:
        if len(names) == len(short):
            return "in every treatment"
        if len(names) > 2:
            return f"in {len(names)} of the {len(short)} treatments"
        return joined(_at(name) for name in names)

    (outcome, names), *others = sorted(groups.items(), key=lambda one: one[0] == "uncertain")
    clauses = [f"without noise, the likeliest long run is {outcome} {where(names)}"]
    if others:
        clauses = [f"without noise, the likeliest long run {where(names)} is {outcome}"]
        clauses += [f"{where(names)} it is {outcome}" for outcome, names in others]
    said, chaos = "; ".join(clauses), result.treatments["chaos"]
    if not chaos.max():
        return [f"{said}{_NO_CHAOS}"]
    odds = _ODDS[source].format(percent(chaos.max()))
    return [f"{said}.", f"The odds of chaos are highest {_at(short[chaos.idxmax()])} ({odds})."]


def _at(name: str) -> str:
    if name == CONTROL:
        return "in the control"
    return f"at {name}" if "=" in name else f"with {name}"


def in_brief(found: Analysis, *, hedged: bool) -> list[str]:
    """One or two sentences. They are `hedged` if the counts may be a random walk."""
    if not found.classifications:
        return []
    source, result = next(iter(found.classifications.items()))
    several = len(result.treatments) > 1
    first, *rest = _of_several(source, result) if several else [_of_one(found, source, result)]
    if hedged:
        whose = "models at their" if source == AVERAGE else "model at its"
        first = f"taking the {whose} word, {first}"
    first = first[0].upper() + first[1:]
    if found.swing:
        period = found.words.span(float(f"{found.swing:.2g}"))
        rest.append(f"It gets there in fading swings of about {period}, which noise keeps going.")
    return [first, *rest]


def _odds(found: Analysis, treatment: str, attractor: str, by: str = "attractor") -> str:
    return "; ".join(
        _ODDS[source].format(percent(shares_of(result, treatment, by).get(attractor, 0)))
        for source, result in found.classifications.items()
    )


def _treatment(found: Analysis, result: Classification, name: str) -> str:
    attractor, shares = result.treatments["attractor"][name], shares_of(result, name)
    said = "" if len(result.treatments) == 1 else f"{name}. "
    if shares.get(attractor, 0) < _LIKELY:
        said += "Uncertain. "
    said += f"At the estimates it {fate(found.words, attractor)} ({_odds(found, name, attractor)})."
    rivals = shares[shares >= _PLAUSIBLE].drop([attractor, "chaos"], errors="ignore")
    for other in rivals.index[:1]:
        said += f" Also plausible: {attractor_name(other)}"
        said += f" ({_odds(found, name, other)})."
    if attractor != "chaos":
        some = any(own.treatments["chaos"][name] for own in found.classifications.values())
        said += (
            f" Chaos: {_odds(found, name, 'chaos', 'kind')}." if some else " No draw gives chaos."
        )
    return said


def by_treatment(found: Analysis) -> list[str]:
    """A few sentences on each treatment, and one on sensitivity under noise."""
    if (result := found.classified) is None:
        return []
    table = result.treatments
    said = [_treatment(found, result, name) for name in table.index[:_MOST_TREATMENTS]]
    if len(table) > len(said):
        said.append("The other treatments are in the table of the long run.")
    regular = ~table["attractor"].str.startswith(("chaos", "diverged"))
    if len(sensitive := table.index[(table["stochastic_lyapunov_lower"] > 0) & regular]):
        short = shortened(table.index)[0]
        where = f" {joined(_at(short[name]) for name in sensitive)}" if len(table) > 1 else ""
        said.append(
            f"With noise, small differences between populations grow{where}: the stochastic "
            "Lyapunov exponent is positive. That is sensitivity to initial conditions, and it is "
            "not chaos."
        )
    return said


def overview(found: Analysis) -> tuple[str, pd.DataFrame] | None:
    """A caption, and a table with a row for each treatment."""
    if not found.classifications:
        return None
    source, result = next(iter(found.classifications.items()))
    (short, shared), words, rows = shortened(result.treatments.index), found.words, []
    for treatment, name in short.items():
        shares = _outcomes(result, treatment)
        rivals = shares[1:2][shares[1:2] >= _PLAUSIBLE]
        rows.append(
            {
                "treatment": name,
                words.nouns: len(found.fit.treatments.get(treatment, ())) or "",
                "likeliest long run": attractor_name(shares.index[0]),
                "odds": percent(shares.iloc[0]),
                "next likeliest": joined(
                    f"{attractor_name(k)}, {percent(v)}" for k, v in rivals.items()
                ),
                "chaos": percent(result.treatments["chaos"][treatment]),
            }
        )
    table = pd.DataFrame(rows)
    idle = [name for name, column in table.items() if not column.astype(bool).any()]
    if list(short) == ["all"]:
        idle.append("treatment")
    if table[words.nouns].nunique() == 1:
        idle.append(words.nouns)
    what = "averaged over the models" if source == AVERAGE else "posterior probabilities"
    if source == "bootstrap":
        what = f"shares of the {found.results[source]._name}"
    lead = "The counts may be a random walk. This is the model's" if result.random_walk else "The"
    said = [f"{lead} long run without noise; the odds are {words.own(what)}.", shared]
    named = " ".join(["", *table["likeliest long run"], *table["next likeliest"]])
    if "-cycle" in named and words.unit and not words.pairs:
        said.append(f"A cycle's length is in steps of {words.span(1)}.")
    if " cycle" in named:
        said.append("'Cycle' alone sums cycles of several lengths.")
    if "loop" in named:
        said.append("A loop oscillates, but never quite repeats.")
    return " ".join(filter(None, said)), table.drop(columns=idle)
