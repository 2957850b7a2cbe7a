"""The methods paragraph: what was done, in words fit for a paper."""

from lpafit.common.text import counted, joined
from lpafit.models.absence import absent
from lpafit.models.system import describe
from lpafit.output.findings.found import CLEAR, Analysis
from lpafit.output.findings.words import censuses
from lpafit.output.reporting.pieces import Piece, paragraph
from lpafit.output.storage import versions
from lpafit.uncertainty.draws import Draws


def scope(found: Analysis) -> str:
    """One line on the data and the method, to stand under the title."""
    fit, words = found.fit, found.words
    if words.pairs:
        data = f"{words.series:,} pairs of counts"
    else:
        seen = censuses(fit)
        data = counted(len(seen), "census", "censuses")
        data += f" of {words.many(words.series)}" if words.series > 1 else ""
        if fit._likelihood.design.census.origin is None and words.unit:
            since = "" if words.calendar else f"{words.unit}s "
            data += f", {since}{seen['time'].min():g} to {seen['time'].max():g}"
    columns = joined(f"{name} is {heading}" for name, heading in words.headings.items())
    said = [f"{data}; {columns}." if columns else f"{data}.", *words.selections]
    said.append(f"Fitted by {fit._likelihood.method}, with {fit.options['noise']} noise.")
    return " ".join(said)


def _noise(found: Analysis) -> str:
    fit = found.fit
    options = fit._likelihood.design.options
    if options.by_law:
        return f"{'Poisson' if options.noise == 'poisson' else 'negative binomial'} process noise"
    shape = "a full covariance" if options.correlated else "a diagonal covariance"
    if max(map(len, fit.sigma.values()), default=1) == 1:
        shape = "one variance"
    groups = f" for each of {len(fit.sigma)} groups" if len(fit.sigma) > 1 else ""
    return f"{options.noise} noise (normal errors on the {fit._scale} scale, with {shape}{groups})"


def _fitting(found: Analysis) -> list[str]:
    fit, words = found.fit, found.words
    likelihood = fit._likelihood
    design, options = likelihood.design, likelihood.design.options
    if words.pairs:
        data = f"{fit.nobs:,} pairs of counts, each a step apart and taken as independent,"
    else:
        size = counted(fit.nobs, "one-step transition")
        if options.filtered(fit.model):
            size = counted(len(censuses(fit)), "census", "censuses")
        data = f"{size} of {words.many(words.series) if words.series > 1 else 'one series'}"
    said = [
        f"We fitted the {fit.model.name} model to {data} by {likelihood.method}, with "
        f"{_noise(found)}.",
        "The data were simulated." if design.census.simulated else "",
        likelihood.described(fit._point),
    ]
    if options.fixed:
        said.append(f"We fixed {describe(options.fixed)}.")
    said += [f"We estimated {k} for each level of {column}." for k, column in options.vary.items()]
    if found.freed:
        said.append("One rate for all treatments had fitted far worse by AIC.")
    if options.drop_zeros:
        said.append("Zeros were left out, stage by stage.")
    return [*said, *_design(found)]


def _design(found: Analysis) -> list[str]:
    model, design = found.fit.model, found.fit._likelihood.design
    definition, said = model._definition, []
    if imposed := sorted({name for group in design.groups for name in group.set}):
        said.append(f"Where the experiment imposed {joined(imposed, 30)}, those values were used.")
    if exact := {k: name for k, name in enumerate(model.stages) if design.exact[:, k].any()}:
        where = "" if design.exact[:, list(exact)].all() else " where the experiment imposed it"
        verb = "was" if len(exact) == 1 else "were"
        said.append(f"{joined(exact.values(), 30)} {verb} taken to have no noise{where}.")
    if rates := [slot.name for slot in design.slots if slot.tally]:
        said.append(f"We estimated {joined(rates)} from direct counts, as a binomial proportion.")
    if absent(model, design.x).any():
        said.append(
            "A stage that was absent, and that the equations keep absent, gave no term to the "
            "fit and stayed absent in simulations."
        )
    if definition.lags and not design.options.filtered(model):
        back = max(steps for _, steps in definition.lags.values())
        said.append(f"Each prediction was conditional on the {back + 1} censuses before it.")
    if model.covariates:
        said.append(f"We took {joined(model.covariates, 50)} as known without error.")
    return said


def _comparisons(found: Analysis) -> list[str]:
    said = []
    if (choice := found.get("choice")) is not None:
        said.append(
            f"That fit was the best, by AICc on the same {choice.nobs:,} counts, of "
            f"{len(choice.fits)} candidates from the models {joined(choice.weights.index, 30)}. "
            "Estimates and intervals are conditional on it; the odds of each long run and the "
            "forecasts come from bootstrap replicates shared among the candidates by Akaike weight."
        )
    if (table := found.get("comparison")) is not None:
        basis = "probability" if table["likelihood"].iloc[0] == "counts" else "density"
        kept = ""
        if usual := found.usual_noise:
            other = "environmental" if usual == "demographic" else "demographic"
            kept = f"; {usual} noise was kept unless {other} noise led it by over {CLEAR:g}"
        said.append(
            f"We compared {joined(sorted(table.index))} noise by AIC, from the {basis} "
            f"of the same observations{kept}."
        )
    if found.get("least_squares") is not None:
        said.append("Estimates by conditional least squares are given for comparison.")
    counts = found.get("counts")
    whole = "a count has the normal mass of its rounding interval"
    if counts is not None and counts is not found.fit:
        said.append(
            f"Because of the zeros we also maximised the likelihood of whole counts, where {whole}."
        )
    elif found.fit.options["method"] == "counts" and found.fit.sigma:
        said.append(f"In the likelihood of whole counts, {whole}.")
    if found.classifications:
        null = "growth that ignores density" if found.words.pairs else "a random walk with drift"
        said.append(
            f"Density dependence was tested against {null}, by simulation (Dennis and Taper 1994)."
        )
    return said


def _bootstrap(found: Analysis, draws: Draws) -> str:
    if draws.kind == "cultures":
        within = " within treatments" if len(found.fit.treatments) > 1 else ""
        made = f"made by resampling whole {found.words.nouns}{within}"
    else:
        resampled = draws.kind == "residual" and draws.fit._likelihood.has_residuals
        errors = "resampled residuals" if resampled else "the fitted model's own noise"
        start = "each pair's start" if found.words.pairs else "the first censuses"
        made = f"regrown from {start} with {errors}"
        if (draws.fit._likelihood.inflation(draws.fit._point) > 1).any():
            made += ", widened for what fitting had absorbed,"
    failed = f" ({draws.failed:,} more could not be fitted)" if draws.failed else ""
    kind = "percentile intervals"
    if draws._usual != "percentile":
        kind = "centred on the estimates and widened as Student's t requires"
    return (
        f"Bootstrap intervals are {kind}, from {len(draws):,} replicates, each {made} and fitted "
        f"again{failed}."
    )


def _posterior(found: Analysis, draws: Draws) -> str:
    own = {k: v for k, v in draws.priors.items() if not v.startswith(("flat from", "Jeffreys"))}
    priors = "".join(f"{name} was given the prior '{prior}'; " for name, prior in own.items())
    priors += f"{'the other priors' if own else 'priors'} were flat within the bounds"
    if any(prior.startswith("Jeffreys") for prior in draws.priors.values()):
        priors += ", and Jeffreys' for the noise"
    if not draws.converged or draws.convergence is None:
        fault = "was improper" if draws.improper else "did not converge"
        return f"We sampled the posterior with emcee, but it {fault}, and nothing rests on it."
    return (
        f"Credible intervals come from {len(draws):,} posterior draws of {draws._chains} "
        f"independent emcee ensembles (R-hat up to {draws.convergence['r_hat'].max():.3f}, "
        f"effective sample sizes from {draws._effective:,.0f}); {priors}."
    )


def _dynamics(found: Analysis) -> list[str]:
    said, model = [], found.fit.model
    if (classified := found.classified) is not None:
        each = "draw and treatment" if len(classified.treatments) > 1 else "draw"
        start = "median first census" if found.words.series > 1 else "first census"
        said.append(
            f"For each {each} we iterated the deterministic skeleton from the {start}, confirmed "
            "cycles by Newton's method and their multipliers, and called an aperiodic orbit with "
            "a positive largest Lyapunov exponent chaotic. Stochastic Lyapunov exponents follow "
            "the skeleton's Jacobian along noisy orbits."
        )
        if free := [name for name in model.covariates if name not in found.given]:
            means = "its mean" if len(free) == 1 else "their means"
            said.append(f"For the long run we held {joined(free, 50)} at {means}.")
    if found.given:
        said.append(f"The long run and the forecasts are at {describe(found.given)}.")
    seeds = {
        draws.seed for draws in map(found.get, ("bootstrap", "posterior")) if draws is not None
    }
    said += [f"The saved draws were made with seed {seed}." for seed in seeds - {found.seed}]
    if (ahead := found.get("forecast")) is not None:
        each = " each" if ahead.bands["culture"].nunique() > 1 else ""
        said.append(f"Forecasts rest on {ahead.n:,} paths{each}, with {ahead._sources}.")
    return said


def section(found: Analysis) -> list[Piece]:
    """One paragraph, with the seed and the versions."""
    made = versions()
    libraries = ", ".join(f"{name} {version}" for name, version in made.items() if name != "lpafit")
    said = [*_fitting(found), *_comparisons(found)]
    for name, describe_draws in (("bootstrap", _bootstrap), ("posterior", _posterior)):
        if (draws := found.get(name)) is not None:
            said.append(describe_draws(found, draws))
    said += _dynamics(found)
    said.append(f"All was computed with lpafit {made['lpafit']} ({libraries}), seed {found.seed}.")
    return [paragraph(" ".join(filter(None, said)))]
