"""Draw the README's picture from the simulated census: `python docs/make_picture.py`."""

from pathlib import Path

from matplotlib import pyplot

import lpafit

fit = lpafit.fit("example", method="counts")
odds = lpafit.classify(lpafit.bootstrap(fit, 2000, seed=1))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 3.9), layout="constrained")
lpafit.plots.phase_portrait(fit, at="c_pa=0.35, mu_a=0.96", roots=True, ax=left)
lpafit.plots.shares(odds, ax=right)
figure.savefig(Path(__file__).with_name("picture.png"), dpi=100)
