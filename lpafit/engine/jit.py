"""Compilation with numba, cached in our own store.

numba's `cache=True` raises when no folder is writable, trusts a damaged entry, and misses a
change to a callee in another file. So we hand numba a cache of our own. It leans on three
internals (`_cache`, `_reduce`, `_rebuild`); where a numba release changes those, every load
fails and the code is compiled afresh, which is slow but right.
"""

import contextlib
import functools
import inspect
import logging
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, ccallback, compiler, runtime, serialize

from lpafit.common.errors import LpafitError
from lpafit.common.interrupts import interruptible
from lpafit.engine import store

_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
# Fused multiply-add is allowed everywhere. No flag assumes finite values.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def _announce() -> None:
    logging.getLogger("lpafit").info("Compiling. This is done once and kept for later runs.")


@functools.cache
def _source(module: str) -> str:
    found = sys.modules[module]
    path = getattr(found, "__file__", None)
    # A generated module has no file, and its name is the hash of its source.
    return store.key(Path(path).read_bytes()) if path else module


def _names(code: types.CodeType) -> list[str]:
    """The global names that a function reads, those of its inner functions too."""
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_names, *(name for nested in inner for name in _names(nested))]


def _fingerprint(function: Any, seen: set[int]) -> list[str]:
    """The source of a function's module, of every module it calls into, and their constants."""
    function = inspect.unwrap(function)
    if id(function) in seen:
        return []
    seen.add(id(function))
    parts = [_source(function.__module__)]
    code = function.__code__
    names = [*_names(code), *code.co_freevars]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    scopes = [function.__globals__, dict(zip(code.co_freevars, cells, strict=True))]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if isinstance(value, types.ModuleType):
                if value.__name__.startswith("lpafit.") and len(scopes) < 20:
                    scopes.append(vars(value))
            elif isinstance(value, int | float | tuple):
                parts.append(repr(value))
            elif isinstance(value, np.ndarray):
                parts.append(repr(value.tolist()))
            elif inspect.isfunction(inner := inspect.unwrap(value)) and (
                inner.__module__.startswith("lpafit")
            ):
                parts += [inner.__qualname__, *_fingerprint(inner, seen)]
    return parts


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        arguments = getattr(signature, "args", signature)
        kinds = [(kind, getattr(kind, "fields", "")) for kind in arguments]
        sources = [_source(__name__), *_fingerprint(self._function, set())]
        name = self._function.__name__
        return f"{name}-{store.key(name, kinds, codegen.magic_tuple(), _VERSIONS, sources)}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if raw := store.read(self._name(signature, context.codegen())):
                # Loading needs numba's runtime only; its full start-up takes a third of a second.
                runtime.rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *pickle.loads(raw))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            if not result.library.has_dynamic_globals:
                name = self._name(signature, result.codegen)
                store.write(name, serialize.dumps(result._reduce()))


def _switched_off(*_: Any, **__: Any) -> None:
    # The kernels are made of LLVM instructions and pointers, which the interpreter cannot run.
    raise LpafitError(
        "NUMBA_DISABLE_JIT is set, and lpafit cannot run without compiling. "
        "Unset it, or set it to 0."
    )


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a driver that Python calls: cached on disk, and free of the interpreter's lock."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _switched_off
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    dispatcher.compile = interruptible(dispatcher.compile)
    return dispatcher


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Let compiled code call a function, cached inside its callers. From Python it runs as is.

    It may neither make an array nor return one. It then need not count references to its arrays,
    which would take longer than a step of a small model.
    """
    options = {**_OPTIONS, "_nrt": False, **options, "no_cfunc_wrapper": True}
    return numba.extending.register_jitable(**options)(function)


def allocating(function: Callable[..., Any], **options: Any) -> Any:
    """A helper that makes arrays, or calls one that returns them."""
    return helper(function, _nrt=True, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is always inlined, so that a loop over lanes around it still vectorises."""
    return helper(function, forceinline=True)


def summing(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, which a sum over lanes needs in order to vectorise."""
    return helper(function, fastmath={"contract", "reassoc"})


def callback(function: Callable[..., None]) -> Any:
    """Compile a kernel to a C function of one pointer. Keep the result alive; use `.address`."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _switched_off()
    signature = ((numba.types.CPointer(numba.float64),), numba.void)
    kernel = ccallback.CFunc(function, signature, locals={}, options=dict(_OPTIONS))
    kernel._cache = _Cache(function)
    interruptible(kernel.compile)()
    return kernel
