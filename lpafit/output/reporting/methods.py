"""The methods paragraph: what was done, in words fit for a paper."""

from lpafit.common.text import counted, listing
from lpafit.models.system import describe
from lpafit.output.reporting.analysis import CLEAR, Analysis
from lpafit.output.storage import versions


def _fitting(found: Analysis) -> list[str]:
    fit = found.fit
    design, options = fit._likelihood.design, fit._likelihood.design.options
    shape = "a full covariance" if options.correlated else "a diagonal covariance"
    noun = "simulated culture" if design.census.simulated else "culture"
    said = [
        f"We fitted the {fit.model.name} model to {counted(fit.nobs, 'one-step transition')} of "
        f"{counted(len(design.culture.names), noun)} "
        f"by {fit._likelihood.method}, with {options.noise} noise (normal errors on the "
        f"{fit._scale} scale, with "
        f"{shape if len(fit.model.stages) > 1 else 'one variance'}"
        f"{f' for each of {len(fit.sigma)} groups' if len(fit.sigma) > 1 else ''})."
    ]
    if options.fixed:
        said.append(f"We fixed {describe(options.fixed)}.")
    said += [f"We estimated {k} for each level of {column}." for k, column in options.vary.items()]
    if options.drop_zeros:
        said.append("Zeros were left out, stage by stage.")
    if imposed := sorted({name for group in design.groups for name in group.set}):
        said.append(f"Where the experiment imposed {listing(imposed, 30)}, those values were used.")
    if exact := [stage for k, stage in enumerate(fit.model.stages) if design.exact[:, k].any()]:
        where = "" if design.exact.all(axis=0).sum() == len(exact) else " where it was imposed"
        said.append(f"{listing(exact, 30)} was taken to have no noise{where}.")
    if rates := [slot.name for slot in design.slots if slot.tally]:
        said.append(f"We estimated {listing(rates)} from direct counts, as a binomial proportion.")
    return said


def _inference(found: Analysis) -> list[str]:
    said = []
    if (table := found.get("comparison")) is not None:
        basis = "probability" if table["likelihood"].iloc[0] == "counts" else "density"
        kept = f"; demographic noise was kept unless environmental noise led it by over {CLEAR:g}"
        said.append(
            f"Demographic, environmental and mixed noise were compared by AIC, from the {basis} "
            f"of the same observations{kept if found.chose_noise else ''}."
        )
    if found.get("counts") is not None:
        said.append(
            "Because of the zeros we also maximised the likelihood of whole counts, in which a "
            "count has the normal mass of its rounding interval."
        )
    if (draws := found.get("bootstrap")) is not None:
        errors = "resampled centred residuals" if draws.kind == "residual" else "normal errors"
        said.append(
            f"Percentile intervals come from {len(draws):,} bootstrap replicates, each regrown "
            f"from the first censuses with {errors} and fitted again"
            f"{f' ({draws.failed:,} more could not be fitted)' if draws.failed else ''}."
        )
    if (draws := found.get("posterior")) is not None:
        own = {k: v for k, v in draws.priors.items() if not v.startswith(("flat from", "Jeffreys"))}
        priors = "".join(f"{name} was given the prior '{prior}'; " for name, prior in own.items())
        priors += "the other priors" if own else "priors"
        checks = draws.convergence
        said.append(
            f"Credible intervals come from {len(draws):,} posterior draws of {draws._chains} "
            f"independent emcee ensembles (R-hat up to {checks['r_hat'].max():.3f}, effective "
            f"sample sizes from {draws._effective:,.0f}"
            f"{'' if draws.converged else '; not converged'}); "
            f"{priors} were flat within the bounds, and Jeffreys' for the noise covariance."
        )
    return said


def _dynamics(found: Analysis) -> list[str]:
    said = []
    if (classified := found.classified) is not None:
        said.append(
            "For each draw and treatment we iterated the deterministic skeleton from the median "
            "first census, confirmed cycles by Newton's method and their multipliers, and called "
            "an aperiodic orbit with a positive largest Lyapunov exponent chaotic. Stochastic "
            "Lyapunov exponents follow the skeleton's Jacobian along noisy orbits."
        )
        if classified.seed != found.seed:
            said.append(f"The draws were made earlier, with seed {classified.seed}.")
    if (ahead := found.get("forecast")) is not None:
        said.append(f"Forecasts rest on {ahead.n:,} paths a culture, with {ahead._sources}.")
    return said


def methods(found: Analysis) -> str:
    """One paragraph, with the seed and the versions."""
    made = versions()
    libraries = ", ".join(f"{name} {version}" for name, version in made.items() if name != "lpafit")
    software = f"All was computed with lpafit {made['lpafit']} ({libraries}), seed {found.seed}."
    return " ".join([*_fitting(found), *_inference(found), *_dynamics(found), software])
