"""A model as the engine sees it, and the way from there to its compiled kernels."""

import ast
import functools
import logging
import sys
import threading
import types
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from lpafit.engine import store
from lpafit.engine.expressions import Trees, parts_of

if TYPE_CHECKING:
    from lpafit.engine.lanes import Kernel

KernelName: TypeAlias = Literal[
    "step", "tangent", "jacobian", "gradient", "events", "observe", "births"
]

_LARGE = 10_000  # parts in all; compiling takes a few milliseconds for each

_GENERATOR = ("codegen.py", "expressions.py", "lanes.py", "symbolic.py")
_lock = threading.RLock()
# Never emptied: a driver on another thread may be holding a kernel's address.
_compiled: dict[tuple[str, str], tuple["Kernel", Any]] = {}


class Equations(Trees):
    """A model's trees, with the kernels that are generated from them."""

    def _groups(self) -> list[Sequence[ast.expr]]:
        terms = [tree for _, tree in self.terms]
        return [terms, self.following, self.events, self.observed, self.births]

    @functools.cached_property
    def key(self) -> str:
        """Equal for equations that are written alike, whatever their starts and comments."""
        dumps = [[ast.dump(tree) for tree in trees] for trees in self._groups()]
        names = (self.stages, self.inputs, [name for name, _ in self.terms])
        generator = [Path(__file__).with_name(name).read_bytes() for name in _GENERATOR]
        return store.key(names, dumps, generator)

    def _source(self) -> bytes:
        size = sum(parts_of(tree) for trees in self._groups() for tree in trees)
        if size > _LARGE:
            logging.getLogger("lpafit").warning(
                f"The model has {size:,} parts (names, numbers and operations), and will take "
                "minutes to compile. Naming what repeats under [let] makes it smaller."
            )
        from lpafit.engine.codegen import generate

        return generate(self).encode()

    def _module(self) -> types.ModuleType:
        name = f"lpafit_kernels_{self.key}"
        if name not in sys.modules:
            source = store.read(name)
            if source is None:
                source = self._source()
                store.write(name, source)
            module = types.ModuleType(name)
            exec(compile(source, f"<{name}>", "exec"), vars(module))
            sys.modules[name] = module
        return sys.modules[name]

    def kernel(self, name: KernelName) -> "Kernel":
        """The kernel, compiled or loaded on its first use in this process."""
        with _lock:
            if (self.key, name) not in _compiled:
                _compiled[self.key, name] = self._compile(name)
            return _compiled[self.key, name][0]

    def _compile(self, name: KernelName) -> tuple["Kernel", Any]:
        """The kernel, and the code that must be kept for its address to hold."""
        from lpafit.engine.jit import callback
        from lpafit.engine.lanes import Kernel

        code = callback(getattr(self._module(), name))
        d, m = len(self.stages), len(self.inputs)
        outputs = {
            "jacobian": d * d,
            "gradient": d * m,
            "events": len(self.events),
            "observe": len(self.observed),
            "births": d * d,
        }.get(name, 0)
        kernel = Kernel(
            address=code.address,
            stages=d,
            inputs=m,
            tangent=d + m,
            outputs=2 * d + m,
            rows=2 * d + m + outputs,
        )
        return kernel, code
