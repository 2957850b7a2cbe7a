"""What a heading means, in any case and spelling."""

import functools
import re
import unicodedata
from dataclasses import dataclass

from lpafit.census.table import AFTER
from lpafit.models.model import Model

# Ends the heading of a column that was passed over, so that it is never taken later.
UNUSED = " (unused)"
NEXT = "next."  # starts the role of the column that holds the end of a row's transition

# The ranks of a match. QUALIFIED ones have words in brackets that were not understood.
QUALIFIED_LETTER, DRESSED_LETTER, LETTER, EXACT_LETTER, MARKED_LETTER = range(1, 6)
QUALIFIED_WORD, DRESSED_WORD, WORD = range(6, 9)

UNITS = ("week", "wk", "day", "year", "yr", "month", "hour", "generation", "gen")
_TIME = (*UNITS, "time", "date", "census", "step", "timestep", "timepoint", "datetime", "doy")
# From the word that most surely names a whole culture to the one that least surely does.
CULTURE_WORDS = (
    *("culture", "label", "series", "id", "population", "pop", "colony", "jar", "vial", "bottle"),
    *("cage", "tank", "flask", "microcosm", "container", "pond", "plot", "site", "location"),
    *("replicate", "rep", "repl", "replication", "trial", "run"),
)
DESIGN_WORDS = (
    *("strain", "treatment", "trt", "treat", "species", "genotype", "line", "experiment", "exp"),
    *("group", "block", "condition", "regime", "flour", "diet", "medium", "temperature", "temp"),
)
TREATMENT_WORDS = ("treatment", "trt", "treat", "experiment", "exp", "condition", "regime")
SPECIES_WORDS = ("species", "sp", "spp", "taxon", "taxa", "organism", "binomial")
POPULATION_WORDS = ("population", "pop")  # which head names as often as counts
_LEVEL = ("stage", "life stage", "lifestage", "stadium", "variable", "class")
_COUNT = ("count", "number", "n", "value", "abundance", "density", "individuals")
_SUMMARY = re.compile(
    r"(?:(?:grand|sub|overall)[\s-]?)?(?:totals?|sums?|summe|means?|averages?|avg|median)\b.{0,30}"
    r"|.{1,30}\s(?:total|mean|average)|(?:sd|se|sem|stdev|std|var|variance|min|max|n|count)[:.]?",
    re.IGNORECASE,
)

# Words that add nothing to the meaning of a heading.
_NUMBERING = frozenset(["number", "no", "nr", "num", "of", "id", "code", "name", "index"])
_TIMING = _NUMBERING | {*_TIME, "t", "in", "sampling", "sample", "survey", "elapsed", "count", "d"}
_COUNTING = frozenset(
    [
        *("stage", "obs", "observed", "count", "counted", "number", "no", "nr", "num", "n", "of"),
        *("total", "live", "alive", "living", "t", "density", "abundance", "size", "individual"),
    ]
)
_SETTING = frozenset(["t", "value", "set", "imposed", "treatment", "rate"])
_MARKS = ("stage", "obs", "observed")
_BRACKETS = re.compile(r"\(.*\)|\[.*\]|\bper\b.*")
_DERIVED = re.compile(
    r"%|\bt ?[-+−] ?\d|\b(sd|se|sem|var|log|log10|ln|sqrt|pred\w*|fit\w*|model|expected|dead)\b",
    re.IGNORECASE,
)
# How this reader, R and pandas number a heading that is used again.
_COPY = re.compile(r"(?: \(\d+\)|\.\d)$")


@dataclass(frozen=True)
class _Spelling:
    role: str
    text: str
    words: tuple[str, ...]
    fillers: frozenset[str]


def _letter(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK") and "LETTER" in name:
        return f" {name.split()[-1].replace('LAMDA', 'LAMBDA').lower()} "
    return "" if unicodedata.combining(letter) else letter


@functools.lru_cache(maxsize=4096)
def words(heading: str) -> tuple[str, ...]:
    """A heading's words and numbers: in lower case, singular, and without accents."""
    text = heading[:200]
    if not text.isascii():
        text = "".join(map(_letter, unicodedata.normalize("NFKD", text)))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    found = re.findall(r"[^\W\d_]+|\d+|%", text)
    return tuple(word.removesuffix("s") if len(word) > 2 else word for word in found)


@functools.lru_cache(maxsize=4096)
def key(heading: str) -> str:
    """What all spellings of a heading share."""
    return "".join(words(heading.lower()))


def is_summary(text: object) -> bool:
    """Whether a cell or heading says "total", "mean" or the like."""
    return isinstance(text, str) and bool(_SUMMARY.fullmatch(text.strip()))


@functools.lru_cache(maxsize=4096)
def is_derived(heading: str) -> bool:
    """Whether a heading says that its numbers were computed, as "log N" and "SD" do."""
    return bool(_DERIVED.search(heading.replace("_", " ")))


def says_count(heading: str) -> bool:
    """Whether a heading is a usual word for counts. A small n is more often a sample's size."""
    own = set(words(_BRACKETS.sub("", heading)))
    usual = {*map(key, _COUNT + POPULATION_WORDS)}
    return heading != "n" and bool(own & usual) and own <= usual | _COUNTING


def is_time_word(heading: str) -> bool:
    """Whether a heading is "year", "week" or the like, whatever a model means by it."""
    return word_among(heading, _TIME) is not None


@functools.lru_cache(maxsize=4096)
def word_among(heading: str, known: tuple[str, ...]) -> int | None:
    """The place in `known` of the word that a heading is, apart from "number" or a unit."""
    own = words(_BRACKETS.sub("", heading) if not heading.endswith(UNUSED) else "")
    if own != ("id",):
        own = tuple(word for word in own if word not in _NUMBERING)
    places = _places(known)
    if own and all(word in places for word in own):
        return min(places[word] for word in own)
    return places.get("".join(own))


@functools.cache
def _places(known: tuple[str, ...]) -> dict[str, int]:
    return {key(word): place for place, word in enumerate(known)}


def _same(own: tuple[str, ...], known: tuple[str, ...]) -> bool:
    return "".join(own) == "".join(known) or (len(own) > 1 and sorted(own) == sorted(known))


def _rank(heading: str, spelling: _Spelling) -> int:
    known, joined = spelling.words, "".join(spelling.words)
    is_word = len(joined) > 2 or not joined.isascii() or spelling.text in UNITS
    own = words(heading)
    if _same(own, known) or key(heading) == key(spelling.text):
        return WORD if is_word else EXACT_LETTER if heading == spelling.text else LETTER

    def dressed(found: tuple[str, ...]) -> bool:
        spare = [word for word in found if word in known or word not in spelling.fillers]
        return _same(tuple(spare), known)

    if spelling.fillers >= {"stage"} and key(heading) in (key(joined + mark) for mark in _MARKS):
        return DRESSED_WORD if is_word else MARKED_LETTER
    if dressed(own) or (spelling.text.isupper() and heading == spelling.text + "t"):
        return DRESSED_WORD if is_word else DRESSED_LETTER
    if dressed(words(_BRACKETS.sub("", heading))) and not is_derived(heading):
        return QUALIFIED_WORD if is_word else QUALIFIED_LETTER
    return 0


class Vocabulary:
    """The headings that mean something for one model.

    A role is "time", "culture", one of `values`, AFTER, NEXT and a stage or covariate, or one of
    `level` and `count`: the two columns of the long layout. `observed` are the columns of counts
    that the table must have: the stages that are not `hidden`, or the lines of [observe].
    """

    def __init__(self, model: Model, hidden: tuple[str, ...] = ()) -> None:
        definition = model._definition
        self.model = model
        observe, covariates = definition.observe, definition.covariates
        self.observed = [name for name in observe or definition.stages if name not in hidden]
        self.hidden = [name for name in definition.stages if name not in self.observed]
        self.columns = list(dict.fromkeys([*definition.stages, *observe]))  # of the tidy table
        # Normal errors can take a small count below 0.
        self.signed = [name for name, line in observe.items() if line.law == "normal"]
        self.counted = [counted.column for counted in definition.counted.values()]
        self.parameters = list(definition.parameters)
        self.covariates = list(covariates)
        self.lagged = bool(definition.lags)
        self.values = [*self.observed, *self.counted, *self.parameters, *self.covariates]
        self.names = [*self.values, *self.hidden]
        self.level, self.count = (f"{n}_" if n in self.names else n for n in ("stage", "count"))
        ends = [NEXT + name for name in (*self.observed, *self.covariates)]
        self.roles = ["culture", "time", *self.names, *ends, AFTER, self.level, self.count]
        # A stage that is seen only through an index has no claim to a heading such as "count".
        spelt = {
            n: s
            for n, s in definition.stages.items()
            if n in self.observed or len(definition.stages) > 1
        }
        groups = [
            *((n, (n, s.label, *s.headings), _COUNTING) for n, s in spelt.items()),
            *((n, (n, *line.headings), _COUNTING) for n, line in observe.items()),
            *((n, (n, *c.headings), _SETTING | {"index"}) for n, c in covariates.items()),
            *((c.column, (c.column, *c.headings), _COUNTING) for c in definition.counted.values()),
            *((n, (n, *p.headings), _SETTING) for n, p in definition.parameters.items()),
            ("time", (*_TIME, "t"), _TIMING),
            (AFTER, (AFTER,), frozenset()),
            (self.level, _LEVEL, _NUMBERING),
            (self.count, _COUNT, _COUNTING),
        ]
        self._spellings = [
            _Spelling(role, text, words(text), frozenset(map(key, fillers)))
            for role, texts, fillers in groups
            for text in texts
            if words(text)
        ]
        self.meanings = functools.lru_cache(maxsize=4096)(self._meanings)

    def _meanings(self, heading: str) -> dict[str, int]:
        """The roles that a heading fits best, with the rank of the match."""
        if heading.endswith(UNUSED) or len(heading) > 200:
            return {}
        heading = _COPY.sub("", heading)
        if heading in self.names:
            own = WORD if len(heading) > 2 else EXACT_LETTER
            return {heading: own} | ({self.count: own} if key(heading) in _COUNT else {})
        ranks: dict[str, int] = {}
        letters = "".join(words(heading)) + key(heading)
        for spelling in self._spellings:
            if spelling.words[0] in letters and (rank := _rank(heading, spelling)):
                ranks[spelling.role] = max(rank, ranks.get(spelling.role, 0))
        # "Adults (dead)" is the dead adults, and so no candidate for the adults.
        best = max((ranks[role] for role in ranks if role != self.count), default=0)
        return {role: rank for role, rank in ranks.items() if rank == best or role == self.count}

    def miscased(self, role: str, heading: str) -> bool:
        """Whether all that makes a heading a parameter's is its letter in the other case."""
        if role not in self.parameters or len(role) > 1:
            return False
        declared = heading in self.model.parameters[role].headings
        by_letter = self.meanings(heading).get(role, WORD) < QUALIFIED_WORD
        return by_letter and not declared and heading.startswith(role.swapcase())

    def names_cultures(self, heading: str) -> bool:
        """Whether a heading names a culture, a treatment or a stage."""
        known = word_among(heading, CULTURE_WORDS + DESIGN_WORDS + SPECIES_WORDS) is not None
        return known or bool({self.level, *self.parameters} & set(self.meanings(heading)))

    @functools.cached_property
    def absent_sets(self) -> list[list[str]]:
        """The counted stages of each set that stays away if it was never added."""
        from lpafit.models.absence import absent_sets

        stages = self.model.stages
        sets = (
            [s for s, member in zip(stages, own, strict=False) if member]
            for own in absent_sets(self.model)
        )
        return [seen for own in sets if (seen := [s for s in own if s in self.observed])]

    def stage_words(self, stage: str) -> set[str]:
        """The single words, such as "larvae", that mean a stage."""
        own = (s.words for s in self._spellings if s.role == stage)
        return {found[0] for found in own if len(found) == 1 and len(found[0]) > 3} - _COUNTING


@functools.lru_cache(maxsize=64)
def vocabulary_of(model: Model, hidden: tuple[str, ...] = ()) -> Vocabulary:
    """The vocabulary of a model, which remembers the headings that it has seen."""
    return Vocabulary(model, hidden)
