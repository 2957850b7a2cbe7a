"""`classify`: the long run of every draw, at every treatment."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, listing
from lpafit.diagnostics.density import density_dependence
from lpafit.dynamics.attractors.long_run import long_run
from lpafit.dynamics.attractors.settling import NEUTRAL
from lpafit.dynamics.lyapunov.exponents import stochastic_lyapunov
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.estimation.experiment.settings import At, Setting
from lpafit.estimation.result import Fit
from lpafit.models.system import as_state
from lpafit.uncertainty.draws import POSTERIOR, Draws
from lpafit.uncertainty.limits import MOST_DRAWS, within
from lpafit.uncertainty.weighted import REPLICATES, Weighted, fit_of, shared_out

_MOST_TREATMENTS = 100
_MOST_ORBITS = 2_000_000
_SHOWN = 0.01  # rarer attractors are summed up in the summary
_ENOUGH = 400  # effective draws, for a share to be good to 0.025
_NOTABLE = 0.01
_EXPONENTS = ("lyapunov", "stochastic_lyapunov")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification(Result):
    """What each draw does in the long run, made by `classify`.

    Attributes
    ----------
    table : DataFrame
        A row for each `treatment` and `draw`: the skeleton's `kind` of attractor, its `period`
        (0 unless it is an equilibrium or a cycle) and largest exponent `lyapunov`, and the
        `stochastic_lyapunov` exponent with its Monte Carlo error `stochastic_stderr`. The name
        in `attractor` says which stages persist if not all do; `absent` lists the others, and
        `invasion` is the greatest of their invasion exponents. For a Choice, `candidate` names
        the fit that the draw is of.
    shares : DataFrame
        For each `treatment`, commonest first: each `attractor` by name, its `kind` and `period`,
        its `share` of the draws, and the `mc_error` of that.
    treatments : DataFrame
        A row a treatment: the `attractor` at the estimates, the share of draws that give `chaos`
        with its `chaos_mc_error`, and both exponents at the estimates, with 95% intervals in
        columns such as `lyapunov_lower`.
    random_walk : bool
        Whether the counts cannot be told from a random walk with drift. If so, every attractor
        here may be an artefact of the fit.
    seed : int
    notes : tuple of str
    """

    table: pd.DataFrame
    shares: pd.DataFrame
    treatments: pd.DataFrame
    random_walk: bool
    seed: int
    notes: tuple[str, ...]
    _caution: str  # the same in words, or nothing
    _title: str
    _posterior: bool

    def _exponents(self) -> pd.DataFrame:
        """Both exponents with their intervals, as text."""
        shown = {}
        for name in _EXPONENTS:
            rows = self.treatments[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
            cells = (f"{v:z.3f} ({low:z.3f}, {high:z.3f})" for v, low, high in rows)
            shown[name] = [cell.replace("nan", "-").replace(" (-, -)", "") for cell in cells]
        return pd.DataFrame(shown, self.treatments.index)

    def _described(self) -> list[Block]:
        """The caution leads, and is not repeated among the notes."""
        blocks = super()._described()
        if not self._caution:
            return blocks
        said = f"Note: {self._caution}"
        rest = [block for block in blocks[1:] if not (isinstance(block, str) and block == said)]
        return [blocks[0], self._caution, *rest]

    def _blocks(self) -> list[Block]:
        what = "Posterior probabilities" if self._posterior else "Shares of the replicates"
        by_treatment = self.shares.groupby("treatment", sort=False)
        shares = {
            "at the estimates": self.treatments["attractor"],
            "over the draws": pd.Series({name: _in_words(own) for name, own in by_treatment}),
        }
        errors = self.table["stochastic_stderr"].dropna()
        widening = ""
        if len(errors):
            widening = (
                f" Each draw's has a Monte Carlo error of about {errors.median():.1g}, which "
                "widens its interval."
            )
        return [
            f"The long run of the {self._title}.",
            f"{what}, with their Monte Carlo errors:",
            pd.DataFrame(shares).loc[self.treatments.index].rename_axis("treatment"),
            "Largest Lyapunov exponents at the estimates, with 95% intervals:",
            self._exponents(),
            "Chaos is a property of the skeleton. A positive stochastic exponent is sensitivity "
            f"under noise, not chaos.{widening}",
        ]


def _in_words(shares: pd.DataFrame) -> str:
    shown = shares[shares["share"] >= _SHOWN].head(4)
    parts = [f"{r.attractor} {r.share:.1%} (+-{100 * r.mc_error:.1f})" for r in shown.itertuples()]
    if (rest := 1 - shown["share"].sum()) > 1e-9:
        parts.append(f"other {rest:.1%}")
    return ", ".join(parts)


def classify(
    draws: Draws | Weighted,
    at: At = None,
    *,
    start: Any = None,
    n: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Classification:
    """Find the attractor and the Lyapunov exponents of every draw.

    With posterior draws, the share of chaos is its posterior probability. A monoculture is a
    treatment of its own, and has the long run of its one species.

    Parameters
    ----------
    draws : Draws or Choice
        The fits of a Choice are bootstrapped in proportion to their weights, so the shares include
        the doubt about the model. "At the estimates" is then at those of the best fit.
    at : mapping or str, optional
        As for `Fit.system`. By default, every treatment of the census.
    start : sequence or mapping, optional
        Where orbits start; by default, the median first census of the treatment's cultures. Where
        attractors coexist, the shares are those of this start.
    n : int, optional
        For a Choice, how many replicates in all; by default 400.
    seed : int, optional
        For the stochastic exponents; by default, that of the draws.
    workers, executor, progress
        As for `bootstrap`.
    """
    instance("draws", draws, Draws, Weighted)
    pool = Pool(workers, executor, progress)
    if isinstance(draws, Draws):
        if n is not None:
            raise LpafitError("n is for a Choice. These draws are already made, so leave it out.")
        fit, size, effective = draws.fit, len(draws), draws._effective
        seed, title = draws.seed if seed is None else resolve_seed(seed), fit._title
    else:
        size = whole("n", REPLICATES if n is None else n, least=2, most=MOST_DRAWS)
        fit, effective = fit_of(draws), size
        seed, title = resolve_seed(seed), draws._title
    wanted = list(fit.treatments) if at is None else [at]
    if len(wanted) > _MOST_TREATMENTS:
        raise LpafitError(
            f"The census has {len(wanted):,} treatments. Choose one with `at` (--at)."
        )
    fewer = "Use fewer draws (--bootstrap), or choose one treatment with `at` (--at)."
    within(len(wanted) * size, _MOST_ORBITS, "orbits", fewer)
    settings = [fit._setting(own) for own in wanted]
    if isinstance(draws, Draws):
        both, cautions = _orbits(draws, wanted, settings, start, seed, pool), draws._cautions
    else:
        both, cautions = _averaged(draws, size, wanted, settings, start, seed, pool)
    estimates, table = both[both["draw"] < 0].copy(), both[both["draw"] >= 0].reset_index(drop=True)
    estimates["stochastic_lyapunov"] = [
        _finer(fit, setting, start, seed, pool) if np.isfinite(rough) else rough
        for setting, rough in zip(settings, estimates["stochastic_lyapunov"], strict=True)
    ]
    posterior = isinstance(draws, Draws) and draws.kind == POSTERIOR
    noun = "posterior draw" if posterior else "bootstrap replicate"
    density = density_dependence(fit)
    notes = [density.caveat if density.shown else density.verdict]
    notes += _doubts(cautions, effective, settings, table)
    return Classification(
        table=table,
        shares=_shares(table, effective),
        treatments=_overview(estimates, table, effective),
        random_walk=not density.shown,
        seed=seed,
        notes=tuple(filter(None, notes)),
        _caution="" if density.shown else density.verdict,
        _title=f"{title}, from {counted(size, noun)}",
        _posterior=posterior,
    )


def _start(fit: Fit, setting: Setting, start: Any) -> Floats:
    return setting.start if start is None else as_state(fit.model, start)


def _finer(fit: Fit, setting: Setting, start: Any, seed: int, pool: Pool) -> float:
    """The stochastic exponent that gets quoted deserves a longer run than each draw can have."""
    system, quiet = fit._system(setting), {**vars(pool), "progress": False}
    return stochastic_lyapunov(system, _start(fit, setting, start), seed=seed, **quiet).value


def _orbits(
    draws: Draws, wanted: list[Any], named: list[Setting], start: Any, seed: int, pool: Pool
) -> pd.DataFrame:
    """A row for each treatment and draw. The estimates go first, as the draw -1."""
    fit, problems = draws.fit, []
    thetas = np.concatenate([fit._point.theta[None], draws._thetas])
    sigmas = np.concatenate([fit._point.sigma[None], draws._sigmas])
    for setting in map(fit._setting, wanted):
        states = np.tile(_start(fit, setting, start), (len(thetas), 1))
        problems.append((fit._batch(setting, thetas, sigmas), states))
    tables = long_run(problems, seed=seed, pool=pool)
    for setting, found in zip(named, tables, strict=True):
        found.insert(0, "treatment", setting.name)
        found.insert(1, "draw", np.arange(-1, len(draws)))
    return pd.concat(tables, ignore_index=True)


def _averaged(
    source: Weighted,
    n: int,
    wanted: list[Any],
    named: list[Setting],
    start: Any,
    seed: int,
    pool: Pool,
) -> tuple[pd.DataFrame, list[str]]:
    """`_orbits` for the replicates of all the fits, with the estimates of the best; and notes."""

    def check(fit: Fit) -> None:
        for own in wanted:
            _start(fit, fit._setting(own), start)

    parts, notes = shared_out(source, n, seed, pool, check)
    tables, done = list[pd.DataFrame](), 0
    for name, draws in parts.items():
        found = _orbits(draws, wanted, named, start, draws.seed, pool).assign(candidate=name)
        if tables:
            found = found[found["draw"] >= 0]
        tables.append(found.assign(draw=found["draw"] + done))
        done += len(draws)
    return pd.concat(tables, ignore_index=True), notes


def _shares(table: pd.DataFrame, effective: float) -> pd.DataFrame:
    parts = []
    for _, own in table.groupby("treatment", sort=False):
        counts = own.groupby(["treatment", "attractor", "kind", "period"]).size()
        parts.append((counts / len(own)).sort_values(ascending=False, kind="stable"))
    shares = pd.concat(parts).rename("share").reset_index()
    return shares.assign(mc_error=np.sqrt(shares["share"] * (1 - shares["share"]) / effective))


def _overview(estimates: pd.DataFrame, table: pd.DataFrame, effective: float) -> pd.DataFrame:
    estimates = estimates.set_index("treatment")
    # Chaos has several names where it differs in the stages that persist.
    chaos = (table["kind"] == "chaos").groupby(table["treatment"]).mean().reindex(estimates.index)
    found = {
        "attractor": estimates["attractor"],
        "chaos": chaos,
        "chaos_mc_error": np.sqrt(chaos * (1 - chaos) / effective),
    }
    for name in _EXPONENTS:
        found[name] = estimates[name]
        for end, level in (("lower", 0.025), ("upper", 0.975)):
            # No interpolation, since an exponent may be -inf.
            ends = table.groupby("treatment")[name].quantile(level, interpolation="nearest")
            found[f"{name}_{end}"] = ends.reindex(estimates.index)
    return pd.DataFrame(found)


def _doubts(
    cautions: list[str], effective: float, settings: list[Setting], table: pd.DataFrame
) -> list[str]:
    notes = list(dict.fromkeys(note for setting in settings for note in setting.notes))
    notes += cautions
    if effective < _ENOUGH:
        notes.append(f"The draws are worth only {effective:.0f}, so the shares are rough.")
    if where := _where(table, table["kind"] == "undetermined"):
        notes.append(f"Some orbits had not settled, and are left undetermined: {where}.")
    if where := _where(table, table["kind"] == "diverged"):
        notes.append(
            f"Some orbits grow, or swing, without limit: {where}. The model has no long run there."
        )
    invaded = (table["kind"] != "extinction") & (table["invasion"] > NEUTRAL)
    if where := _where(table, invaded):
        notes.append(
            f"Some orbits lack a species that could invade them: {where}. That is the long run of "
            "those cultures, not of the whole system."
        )
    if lost := int(table[list(_EXPONENTS)].isna().any(axis=1).sum()):
        notes.append(
            f"An exponent is missing for {counted(lost, 'orbit')}, which diverged, died out at "
            "once, or met a point with no derivative. The intervals are of the others."
        )
    return notes


def _where(table: pd.DataFrame, flagged: pd.Series) -> str:
    """The treatments at which a notable share of the orbits is flagged, in words."""
    shares = flagged.groupby(table["treatment"], sort=False).mean()
    many = shares[shares > _NOTABLE]
    if len(shares) == 1:
        return listing(f"{share:.0%} of the draws" for share in many)
    return listing(f"{share:.0%} at {name}" for name, share in many.items())
