import runpy

import numpy as np
import pytest

import lpafit
from lpafit.common.files import bundled
from lpafit.engine.lanes import evaluate
from lpafit.models.model import as_model

TRUTHS = runpy.run_path(str(bundled("make_examples.py")))["OTHERS"]


@pytest.mark.parametrize("model", TRUTHS)
def test_each_example_gives_back_its_parameters(model):
    truth = TRUTHS[model][0]
    found = lpafit.fit(f"example-{model}", model, noise="environmental")
    assert found.converged and len(found.optima) == 1
    for name, value in truth.items():
        assert abs(found.params[name] - value) < 3.5 * found.bse[name], name
        assert found.bse[name] < 0.25 * abs(value), name


def test_the_gompertz_models_are_linear_in_logarithms():
    N = np.array([[1e-6, 3], [40, 1e-3], [1e9, 500]])
    direct = evaluate(as_model("gompertz")._kernel("step"), N[:, 0], [1.2, -0.4, 0])[0]
    np.testing.assert_allclose(np.log(direct[:, 0]), 1.2 - 0.4 * np.log(N[:, 0]))
    delayed = evaluate(as_model("delayed-gompertz")._kernel("step"), N, [2, 1.4, -0.7, 0])[0]
    np.testing.assert_allclose(np.log(delayed[:, 0]), 2 + np.log(N) @ [1.4, -0.7])
