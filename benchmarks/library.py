"""A step of each built-in model, beside NumPy's calls for its exp, log and powers alone."""

import ast

import numpy as np
from timing import Row, race

import lpafit
from lpafit.dynamics.kernels.stepping import advance
from lpafit.models.model import as_model, built_in
from lpafit.models.system import as_state

SYSTEMS, STEPS = 2_048, 1_000


def _calls(model: lpafit.Model) -> list[str]:
    """The exp, log and powers in the equations as they are written; (-1)^t is only a sign."""
    equations, found = model._definition.equations, []
    for tree in (*dict(equations.terms).values(), *equations.following):
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Name(id="exp" | "log" as name)):
                    found.append(name)
                case ast.BinOp(op=ast.Pow()) if ast.unparse(node.left) != "-1":
                    found.append("power")
    return found


def _row(model: lpafit.Model, calls: list[str]) -> Row:
    values = {name: 0.97 * parameter.start for name, parameter in model.parameters.items()}
    batch = lpafit.System(model, values)._batch(SYSTEMS)
    start = as_state(model, [stage.start for stage in model._definition.stages.values()])
    starts = np.tile(start, (SYSTEMS, 1))
    x, a, out = np.random.default_rng(0).uniform(0.5, 2, (3, SYSTEMS))
    work = [(getattr(np, name), (x, a) if name == "power" else (x,)) for name in calls]

    def theirs() -> None:
        for _ in range(STEPS):
            for function, arguments in work:
                function(*arguments, out=out)

    (ours, ends), (rival, _) = race(lambda: advance(batch, starts, STEPS), theirs)
    assert np.isfinite(ends).all()
    return f"2 million steps of `{model.name}`", f"NumPy's {', '.join(calls)}", ours, rival, 0.5


def library_steps() -> list[Row]:
    """A row for each model that has such a call."""
    models = map(as_model, built_in())
    return [_row(model, calls) for model in models if (calls := _calls(model))]
