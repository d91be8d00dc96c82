"""Which elements of its operands feed which elements of its results, for the linear operations of a traced program.

It is all NumPy, so that nothing is compiled. An operation that is left out costs speed, never correctness.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

Places = Int[np.ndarray, " wire"]  # in a flattened array

_INDEX_ARITHMETIC: dict[str, Callable] = {"lt": np.less, "add": np.add, "select_n": lambda k, *x: np.choose(k, x)}


class Wires(NamedTuple):
    """Each adds an element of the operand, times an element of `factor` if there is one, to an element of a result."""

    operand: int
    result: int
    sources: Places
    targets: Places
    factor: Float[Array, "*shape"] | None = None
    weights: Places | None = None  # in `factor`


def is_constant(value: Any) -> bool:
    """Whether NumPy can read it now."""
    if isinstance(value, jax.Array):
        return not (isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended))
    return True


def numbered(shape: Sequence[int]) -> Int[np.ndarray, "*shape"]:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def folded(step: Any, operands: Sequence[Any]) -> list[np.ndarray] | None:
    """The results as constants, where the operands are so and the operation is one that prepares an index."""
    if not (operands and step.outvars) or not all(map(is_constant, operands)):
        return None
    arrays, arithmetic = list(map(np.asarray, operands)), _INDEX_ARITHMETIC.get(step.primitive.name)
    results = [arithmetic(*arrays)] if arithmetic else _rearranged(step, arrays)
    return results and [np.asarray(x, out.aval.dtype) for x, out in zip(results, step.outvars, strict=True)]


def _rearranged(step: Any, arrays: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The results of an operation that only moves elements about; None for any other."""
    params, shape = step.params, step.outvars[0].aval.shape
    match step.primitive.name, *arrays:
        case "convert_element_type" | "copy" | "squeeze", x:
            return [x.reshape(shape)]
        case "reshape", x if params["dimensions"] is None:
            return [x.reshape(shape)]
        case "broadcast_in_dim", x:
            added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(x, added), shape)]
        case "transpose", x:
            return [x.transpose(params["permutation"])]
        case "slice", x:
            strides = params["strides"] or [1] * x.ndim
            return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "split", x:
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "concatenate", *parts:
            return [np.concatenate(parts, params["dimension"])]
        case "stack", *parts:
            return [np.stack(parts, params["axis"])]
        case "unstack", x:
            return list(np.moveaxis(x, params["axis"], 0))
        case "pad", x, filler if all(min(ends) >= 0 and not between for *ends, between in params["padding_config"]):
            return [np.pad(x, np.array(params["padding_config"])[:, :2], constant_values=filler)]
    return None


def wires(step: Any, operands: Sequence[Any], linear: Sequence[int]) -> list[Wires] | None:
    """Those from the operands in which the operation is `linear`; None for an operation that is not known."""
    shapes, params = [x.aval.shape for x in step.invars], step.params
    shape, name = step.outvars[0].aval.shape, step.primitive.name
    if name == "dot_general":
        return [_product(shapes, params["dimension_numbers"], linear[0], operands[1 - linear[0]])]
    if name == "reduce_sum":
        targets = np.broadcast_to(np.expand_dims(numbered(shape), params["axes"]), shapes[0]).ravel()
        return [Wires(0, 0, np.arange(len(targets)), targets)]
    if name in ("gather", "scatter-add"):
        indexed = _indexed(
            shapes[0], operands[1], params["dimension_numbers"], shape if name == "gather" else shapes[2]
        )
        if indexed is None:
            return None
        each, whole = np.arange(len(indexed)), numbered(shape).ravel()
        found = (
            [Wires(0, 0, indexed, each)]
            if name == "gather"
            else [Wires(0, 0, whole, whole), Wires(2, 0, each, indexed)]
        )
        return [part for part in found if part.operand in linear]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    results = _rearranged(step, [start + numbered(shape) for start, shape in zip(ends, shapes, strict=False)])
    if results is None:
        return None
    return [
        Wires(k, result, sources.ravel()[targets] - ends[k], targets)
        for result, sources in enumerate(results)
        for k in linear
        for targets in [np.flatnonzero((sources >= ends[k]) & (sources < ends[k + 1]))]
    ]


def _indexed(shape: tuple[int, ...], index: Any, layout: Any, rows_shape: tuple[int, ...]) -> Places | None:
    """The places of x[index], if a gather or scatter is just that, with a constant index that is within bounds."""
    windows, collapsed, mapped, *batched = layout
    if not is_constant(index) or (collapsed, mapped) != ((0,), (0,)) or any(batched):
        return None
    index = np.asarray(index)[..., 0]
    plain = rows_shape == (*index.shape, *shape[1:]) and windows == tuple(range(index.ndim, len(rows_shape)))
    return numbered(shape)[index].ravel() if plain and ((index >= 0) & (index < shape[0])).all() else None


def _product(shapes: list[tuple[int, ...]], dimensions: tuple, operand: int, factor: Any) -> Wires:
    """The zeros of a constant factor, such as an incidence matrix, make no wires."""

    def laid_out(side: int) -> Int[np.ndarray, "batch free summed"]:
        places, summed, batch = numbered(shapes[side]), dimensions[0][side], dimensions[1][side]
        groups = list(batch), [axis for axis in range(places.ndim) if axis not in (*summed, *batch)], list(summed)
        sizes = [np.prod([places.shape[axis] for axis in axes], dtype=int) for axes in groups]
        return places.transpose([axis for axes in groups for axis in axes]).reshape(sizes)

    sides = laid_out(0), laid_out(1)
    own, other = sides[operand], sides[1 - operand]
    batch, free, summed = np.nonzero(np.ravel(factor)[other] if is_constant(factor) else other >= 0)
    targets = np.moveaxis(numbered((len(own), sides[0].shape[1], sides[1].shape[1])), 1 + operand, -1)
    weights = np.repeat(other[batch, free, summed], own.shape[1])
    return Wires(operand, 0, own[batch, :, summed].ravel(), targets[batch, free].ravel(), factor, weights)
