"""Fit stochastic population maps to censuses, and carry the uncertainty through to dynamics."""

import lazy_loader as _lazy

# Names load on first use, so that `import lpafit` and `lpafit --help` cost nothing.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
