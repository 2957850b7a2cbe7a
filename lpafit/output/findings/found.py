"""A fit with whatever has been computed from it, by name."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from lpafit.common.errors import LpafitError
from lpafit.estimation.result import Fit
from lpafit.output.attempts import Attempts
from lpafit.output.findings.words import Words
from lpafit.uncertainty.classification import Classification
from lpafit.uncertainty.draws import Draws

CLEAR = 2.0  # a difference in AIC below this tells nothing apart
AVERAGE = "average over the models"

# What each result is called where we have to say that it is missing.
PARTS = {
    "comparison": "The comparison of noises",
    "recommended": "The recommended fit",
    "diagnostics": "The diagnostics",
    "probe": "The comparison with simulations",
    "counts": "The count likelihood",
    "profiles": "The profile likelihood",
    "bootstrap": "The bootstrap",
    "posterior": "The posterior",
    "bootstrap_dynamics": "The long run of the bootstrap replicates",
    "posterior_dynamics": "The long run of the posterior draws",
    "averaged_dynamics": "The long run over all the models",
    "demography": "The demography",
    "derived": "The derived quantities",
    "diagram": "The orbit diagram",
    "forecast": "The forecast",
    "lr_test": "The likelihood-ratio test",
    "cross_validation": "The cross-validation",
    "validation": "The validation",
}


@dataclass(eq=False)
class Analysis(Attempts):
    """A fit and what follows from it, by the names in PARTS."""

    fit: Fit
    seed: int | None = None
    lead: str = "posterior"  # the draws to quote, where there are both kinds
    usual_noise: str = ""  # if the noise was left to us, the one that had to be clearly beaten
    best_noise: Fit | None = None  # the fit under the noise that ranks first
    freed: tuple[str, ...] = ()  # counted rates that we let differ among the treatments
    swing: float | None = None  # the period in steps of oscillations that fade without noise
    given: dict[str, Any] = field(default_factory=dict)  # the values that `at` names
    skipped: dict[str, str] = field(default_factory=dict)  # what was cut short to save time
    marks: dict[str, float] = field(default_factory=dict)  # on the orbit diagram
    held: str = ""  # the treatment whose other values the orbit diagram has

    @cached_property
    def words(self) -> Words:
        """The census's own."""
        return Words(self.fit)

    @property
    def missing(self) -> dict[str, str]:
        """For each part that failed, a sentence on why."""
        return {
            name: f"{PARTS.get(name, f'The {name}')} could not be computed. {why}"
            for name, why in self.failures.items()
        }

    def get(self, name: str) -> Any:
        """A part's result, or None."""
        return self.results.get(name)

    def needs(self, name: str) -> Any:
        """A part's result, for one that builds on it."""
        if name not in self.results:
            raise LpafitError(f"It needs {PARTS[name].lower()}.")
        return self.results[name]

    @property
    def sources(self) -> list[str]:
        """The kinds of draws that may be quoted, the leading one first."""
        names = dict.fromkeys([self.lead, "posterior", "bootstrap"])
        found = [name for name in names if name in self.results]
        return [name for name in found if name == "bootstrap" or self.results[name].converged]

    @property
    def draws(self) -> Draws | None:
        """Those that intervals and forecasts are based on."""
        return next((self.results[name] for name in self.sources), None)

    @property
    def classifications(self) -> dict[str, Classification]:
        """The long run over the models, and by each kind of draws; the one to quote first."""
        found = {AVERAGE: self.get("averaged_dynamics")}
        found |= {name: self.get(f"{name}_dynamics") for name in self.sources}
        return {name: result for name, result in found.items() if result is not None}

    @property
    def classified(self) -> Classification | None:
        """The long run that the words are based on."""
        return next(iter(self.classifications.values()), None)

    @property
    def unbounded(self) -> float:
        """The greatest share of a treatment's draws that grow or swing without limit."""
        if (result := self.classified) is None:
            return 0.0
        return float(max(result.shares["share"][result.shares["kind"] == "diverged"], default=0))

    def named(self) -> dict[str, Any]:
        """The fit and every result, as `records` takes them."""
        results = {"fit": self.fit, **self.results}
        if "choice" in results:
            results["choice"] = results["choice"].table
        profiles = results.pop("profiles", [])
        return results | {f"profile {one.name}": one for one in profiles}
