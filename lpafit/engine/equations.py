"""A model as the engine sees it, and the way from there to its compiled kernels."""

import ast
import functools
import sys
import threading
import types
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from lpafit.engine import store
from lpafit.engine.expressions import Trees

if TYPE_CHECKING:
    from lpafit.engine.lanes import Kernel

KernelName: TypeAlias = Literal[
    "step", "tangent", "jacobian", "gradient", "events", "observe", "births"
]

_GENERATOR = ("codegen.py", "expressions.py", "lanes.py", "symbolic.py")
_lock = threading.RLock()
# Never emptied: a driver on another thread may be holding a kernel's address.
_compiled: dict[tuple[str, str], Any] = {}


class Equations(Trees):
    """A model's trees, with the kernels that are generated from them."""

    @functools.cached_property
    def key(self) -> str:
        """Equal for equations that are written alike, whatever their starts and comments."""
        terms = [tree for _, tree in self.terms]
        groups = (terms, self.following, self.events, self.observed, self.births)
        names = (self.stages, self.inputs, [name for name, _ in self.terms])
        generator = [Path(__file__).with_name(name).read_bytes() for name in _GENERATOR]
        return store.key(names, [[ast.dump(tree) for tree in trees] for trees in groups], generator)

    def _module(self) -> types.ModuleType:
        name = f"lpafit_kernels_{self.key}"
        if name not in sys.modules:
            source = store.read(name)
            if source is None:
                from lpafit.engine.codegen import generate

                source = generate(self).encode()
                store.write(name, source)
            module = types.ModuleType(name)
            exec(compile(source, f"<{name}>", "exec"), vars(module))
            sys.modules[name] = module
        return sys.modules[name]

    def kernel(self, name: KernelName) -> "Kernel":
        """The kernel, compiled or loaded on its first use in this process."""
        from lpafit.engine.jit import callback
        from lpafit.engine.lanes import Kernel

        with _lock:
            if (self.key, name) not in _compiled:
                _compiled[self.key, name] = callback(getattr(self._module(), name))
        d, m = len(self.stages), len(self.inputs)
        outputs = {
            "jacobian": d * d,
            "gradient": d * m,
            "events": len(self.events),
            "observe": len(self.observed),
            "births": d * d,
        }.get(name, 0)
        address = _compiled[self.key, name].address
        return Kernel(
            address=address,
            stages=d,
            inputs=m,
            tangent=d + m,
            outputs=2 * d + m,
            rows=2 * d + m + outputs,
        )
