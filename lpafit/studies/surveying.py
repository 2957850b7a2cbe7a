"""`survey`: each series of a large table, analysed apart."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from lpafit._version import __version__
from lpafit.common.checks import switch, whole
from lpafit.common.errors import LpafitError, WorkersLost
from lpafit.common.files import PathLike, check_target
from lpafit.common.results import Block, Result
from lpafit.common.text import SIMULATED, counted, listing
from lpafit.engine.workers import Pool, resolve_seed, spans
from lpafit.estimation.options import checked_options
from lpafit.models.model import Model, ModelLike, as_model
from lpafit.studies import arguments, candidates, families
from lpafit.studies.processes import in_processes
from lpafit.studies.series import ledger, splitting
from lpafit.studies.series.rows import Job, rows_of
from lpafit.uncertainty.limits import MOST_DRAWS

CHOOSE = "choose"
_CHUNK = 16  # plain fits in a chunk of work
_SHOWN = 10  # series in the summary
_REASONS = 3
_LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Survey(Result):
    """Many series, each analysed apart, made by `survey`.

    Attributes
    ----------
    table : DataFrame
        A row for each series, indexed by `by`: each estimate, such as `b`, with its 95% interval
        `b_lower` to `b_upper`; each stage's noise, such as ``N.variance``; `nobs`, `llf`,
        `converged`, the `attractor` and its exponent `lyapunov`; the fit's `notes`; and `error`,
        which is empty unless it says why there is no fit. docs/studies.md has the other columns.
    seed : int or None
        Of the odds of chaos.
    notes : tuple of str
    """

    table: pd.DataFrame
    seed: int | None
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        table = self.table
        fitted, failed = table[table["error"] == ""], table[table["error"] != ""]
        blocks: list[Block] = [
            f"{self._title}: {len(fitted):,} of {counted(len(table), 'series', 'series')} fitted, "
            f"of which {(~fitted['converged']).sum():,} did not converge."
        ]
        for name, words in (("model", "Best models"), ("attractor", "Attractors at the estimates")):
            if name in table and len(fitted):
                sizes = fitted[name].replace("", "unknown").value_counts()
                blocks.append(f"{words}: {listing(f'{k} {n:,}' for k, n in sizes.items())}.")
        if "density_pvalue" in table:
            shown, robust = (fitted.filter(like="density_pvalue") <= _LEVEL).sum().iloc[-2:]
            blocks.append(
                f"Density dependence is shown at {_LEVEL:.0%} in {shown:,} of "
                f"{fitted['density_pvalue'].count():,} tested, and in {robust:,} when counting "
                "error is allowed for."
            )
        if "chaos" in table:
            blocks.append(f"Chaos has odds above a half in {(fitted['chaos'] > 0.5).sum():,}.")
        if len(fitted):
            hidden = table.filter(regex=r"_(lower|upper|error)$|: |^(notes|error|nobs)$").columns
            some = f"The first {_SHOWN}" if len(fitted) > _SHOWN else "The series"
            blocks += [f"{some}, in brief:", fitted.drop(columns=hidden).head(_SHOWN)]
        if len(failed):
            blocks.append(f"{len(failed):,} failed, and the column `error` says why. Among them:")
            blocks += [f"{name}: {error}" for name, error in failed["error"].head(_REASONS).items()]
        return blocks


def survey(
    data: Any,
    model: ModelLike | Sequence[ModelLike] | None = CHOOSE,
    *,
    by: str | Sequence[str],
    density: bool = False,
    bootstrap: int | None = None,
    output: PathLike | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Survey:
    """Analyse each series of a large table apart. One that fails is a row that says why.

    Parameters
    ----------
    data : DataFrame, path or dataset name
    model : str, path, Model, or a list of them
        With a list, or "choose" for the built-in models, each series goes through `choose`.
    by : str or sequence of str
        The columns that tell the series apart, or "culture". At most 1,000,000 series.
    density : bool
        Whether to test each for density dependence.
    bootstrap : int, optional
        How many replicates of each series to classify, for the odds of chaos.
    output : path, optional
        A CSV file that gets each row as it is done. If it holds part of the same survey, only the
        rest is done. Any other file there is refused, and left as it is.
    seed : int, optional
        For the bootstrap. By default that of the file being resumed, or else a fresh one.
    workers : int, optional
        How many processes; by default, one for each core. A script needs no main guard.
    executor, progress
        As for `bootstrap`. The result is the same however the work is shared.
    **options
        Those of `fit` and of `read_census`.

    Returns
    -------
    Survey
    """
    reading, given = arguments.split("survey", options)
    by, pool = _names(by), Pool(workers, executor, progress)
    density = switch("density", density)
    replicates = 0
    if bootstrap is not None:
        replicates = whole("bootstrap (--bootstrap)", bootstrap, least=2, most=MOST_DRAWS)
    built_in = model is None or (isinstance(model, str) and model == CHOOSE)
    choosing = built_in or isinstance(model, list | tuple)
    models = [] if built_in else families.listed(model) if choosing else [as_model(model)]  # type: ignore[arg-type]
    path = None if output is None else check_target(output, inputs=[data])
    done = ledger.earlier(path, len(by))
    if seed is None and done and done[0]["seed"].isdecimal():
        seed = int(done[0]["seed"])
    seed = resolve_seed(seed)
    parts, models = _split(data, models, by, given.get("hidden"), reading)
    if choosing:
        candidates.check(given, models)
    else:
        checked_options(models[0], **given)
    job = Job(
        reader=parts.reader,
        models=models,
        choosing=choosing,
        built_in=built_in,
        given=given,
        columns=reading.get("columns", {}),
        density=density,
        replicates=replicates,
        seed=seed if replicates else 0,
    )
    keys = _keys(job, parts.series)
    book = ledger.Ledger(
        path, parts.index, keys, leading=job.leading, trailing=job.trailing, seed=job.seed
    )
    book.resume(done)
    left = [place for place in range(len(keys)) if place not in book.rows]
    groups = [left[span] for span in spans(len(left), max(1, _CHUNK // job.cost))]
    chunks = [(job, [parts.series[place] for place in group]) for group in groups]
    notes = list(parts.notes)
    if done:
        notes.append(f"{len(keys) - len(left):,} rows were already in {path}, and are from there.")
    try:
        with in_processes(pool, len(left) * job.cost) as own, own.bar("Survey", len(chunks)) as on:
            for rows, group in zip(own.each(rows_of, chunks, on), groups, strict=True):
                book.add(dict(zip(group, rows, strict=True)))
        book.write()
    except LpafitError as error:
        if not book.rows:
            raise
        notes.append(f"Only {len(book.rows):,} of the {len(keys):,} series were finished.")
        remedy = f" It resumes from {path}." if path else " With output (--output) it would resume."
        short = CutShort(f"{error}{remedy if isinstance(error, WorkersLost) else ''}")
        short.finished = _result(book, job, by, notes)
        raise short from None
    return _result(book, job, by, notes)


class CutShort(LpafitError):
    """A survey could not go on, or could not be written. `finished` is the Survey so far."""

    finished: Survey


def _result(book: ledger.Ledger, job: Job, by: list[str], notes: list[str]) -> Survey:
    table = book.table(sorted(book.rows))
    method = "choosing a model for each" if job.choosing else f"with the model {job.models[0].name}"
    source = f"{job.reader.name}{SIMULATED if job.reader.account.simulated else ''}"
    return Survey(
        table=table,
        seed=job.seed if job.replicates else None,
        notes=tuple(dict.fromkeys([*notes, *_doubts(table, job)])),
        _title=f"Survey of {source} by {listing(by)}, {method}",
    )


def _names(by: Any) -> list[str]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise LpafitError(f"by (--by) must name a column, or a list of columns, not {by!r}.")
    return list(dict.fromkeys(names))


def _split(
    data: Any, models: list[Model], by: list[str], hidden: Any, reading: dict[str, Any]
) -> tuple[splitting.Split, list[Model]]:
    """The series, and the models: without any, the built-in ones that suit the table."""
    if models:
        first = families.for_first(models, reading)
        return splitting.split(data, models[0], by, hidden, first), models
    fresh = families.rereadable(data)
    return families.first_read(
        families.plausible(data, hidden, reading),
        lambda model: splitting.split(fresh(), model, by, hidden, reading),
    )


def _keys(job: Job, series: list[splitting.Series]) -> list[str]:
    """For each series, a digest of all that its row depends on."""
    texts = [model.text for model in job.models]
    plain = replace(job, reader=job.reader.options, models=texts, given=sorted(job.given.items()))  # type: ignore[arg-type]
    shared = ascii([__version__, plain]).encode()
    # The letter keeps a spreadsheet from taking a key for a number.
    return [f"k{hashlib.sha256(shared + one.digest()).hexdigest()[:16]}" for one in series]


def _doubts(table: pd.DataFrame, job: Job) -> list[str]:
    notes = []
    if noted := int((table["notes"] != "").sum()):
        notes.append(f"There is more to know of {noted:,} of the fits, in the column `notes`.")
    named = [name for name in table if f"{name}_lower" in table]
    bare = table[named].notna().to_numpy() & table[[f"{k}_lower" for k in named]].isna().to_numpy()
    if bare.any():
        notes.append(
            f"In {bare.any(axis=1).sum():,} of the fits some estimate has no interval. It is at a "
            "bound, or else not identified and so arbitrary: see `notes` before taking an average."
        )
    if not job.density:
        notes.append(
            "A short random walk also gives a fitted equilibrium. To tell them apart, give "
            "density=True (--density)."
        )
    return notes
