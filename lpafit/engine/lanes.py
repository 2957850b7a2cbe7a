"""Blocks of lanes: the one array that a model's kernels read and write.

A block has a row for each quantity and a column (a lane) for each of 64 independent problems:
draws, cultures, starts or grid points. With d states (the stages, then their lags) and m inputs
(the parameters, the readings of covariates, then t):

    rows 0 .. d            the state x, which every kernel replaces by f(x)
    rows d .. d+m          the inputs
    rows d+m .. 2d+m       a tangent vector v, which the `tangent` kernel replaces by J v
    rows 2d+m ..           outputs, at the state that was passed in:
        `jacobian`         row k*d + j holds df_k/dx_j
        `gradient`         row k*m + j holds df_k/dp_j
        `events`           rows 2e, 2e+1 hold the size and the chance of event e; x is kept
        `observe`          rows 2e, 2e+1 hold the expected count and the shape of line e; x is kept
        `births`           as `jacobian`, for the terms that are births; x is kept

Outputs that are zero for every state are never written, so use a block with one kind only.
Drivers take a kernel as its address and run it with `call`. They are therefore compiled once
for all models.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from lpafit.engine.jit import allocating, compiled, inlined

LANES = 64

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


class Kernel(NamedTuple):
    """A compiled kernel and the rows of its block. An address holds in one process only."""

    address: int
    stages: int
    inputs: int
    tangent: int  # first row of the tangent vector
    outputs: int  # first row of the outputs
    rows: int


@intrinsic
def _call(context: Any, address: Any, block: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = target.make_array(signature.args[1])(target, builder, arguments[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [data])
        return target.get_dummy_value()

    return (types.void(address, block), generate) if block.layout == "C" else None


@inlined
def call(kernel: Kernel, block: Floats) -> None:
    """Run the kernel on every lane of the block. For compiled code only."""
    _call(kernel.address, block)


@allocating
def new_block(kernel: Kernel) -> Floats:
    """A block of zeros for the kernel."""
    return np.zeros((kernel.rows, LANES))


@inlined
def put_rows(block: Floats, first: int, rows: Floats) -> None:
    """Copy `rows` (n, LANES) into the block from row `first`; numba's slicing is far slower."""
    for row in range(rows.shape[0]):
        for lane in range(LANES):
            block[first + row, lane] = rows[row, lane]


def to_lanes(values: NDArray[Any]) -> NDArray[Any]:
    """(n, ...) as (blocks, ..., LANES). Spare lanes repeat the last row, so they stay finite."""
    blocks = -(-len(values) // LANES)
    padded = values[np.minimum(np.arange(blocks * LANES), len(values) - 1)]
    padded = padded.reshape(blocks, LANES, *values.shape[1:])
    return np.ascontiguousarray(padded.transpose(0, *range(2, padded.ndim), 1))


def from_lanes(values: NDArray[Any], n: int) -> NDArray[Any]:
    """The reverse of `to_lanes`."""
    turned = values.transpose(0, -1, *range(1, values.ndim - 1))
    return turned.reshape(len(values) * LANES, *values.shape[1:-1])[:n]


@compiled
def _evaluate(kernel: Kernel, states: Floats, inputs: Floats, outputs: Floats) -> None:
    """Replace `states` (n, d) by f(x) under `inputs` (n, m), and fill `outputs` (n, any)."""
    block = new_block(kernel)
    for first in range(0, len(states), LANES):
        used = min(LANES, len(states) - first)
        for lane in range(used):
            for k in range(kernel.stages):
                block[k, lane] = states[first + lane, k]
            for j in range(kernel.inputs):
                block[kernel.stages + j, lane] = inputs[first + lane, j]
        call(kernel, block)
        for lane in range(used):
            for k in range(kernel.stages):
                states[first + lane, k] = block[k, lane]
            for j in range(outputs.shape[1]):
                outputs[first + lane, j] = block[kernel.outputs + j, lane]


def evaluate(kernel: Kernel, states: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    """f(x) (n, d) and the kernel's outputs (n, ...) at n states, with n rows of inputs or one."""
    following = np.array(states, dtype=float, order="C").reshape(-1, kernel.stages)
    given = np.empty((len(following), kernel.inputs))
    given[:] = inputs
    outputs = np.empty((len(following), kernel.rows - kernel.outputs))
    _evaluate(kernel, following, given, outputs)
    return following, outputs
