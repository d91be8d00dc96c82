"""A `vmap` that keeps the mapped axis last throughout.

On a CPU this puts one member in each lane of the vector unit, so that a gather copies whole rows and a block of four
devices is as efficient as one of four thousand. `jax.vmap` moves the axis to the front at the first opportunity,
whatever its `in_axes`. So the function is traced for one member, and its operations are mapped one at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ofcjax.solvers.inner import scan_operands
from ofcjax.solvers.tracing import ELEMENTWISE, apply, interpret

Lane = tuple[Array, bool]  # a value, and whether it has the member axis


def map_last(function: Callable, mapped: Any = True) -> Callable:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)`. `mapped` says, as a tree prefix, which arguments have the axis."""

    def batched(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        lanes = list(zip(leaves, jax.tree.leaves(jax.tree.broadcast(mapped, arguments)), strict=True))
        width = next(x.shape[-1] for x, has_axis in lanes if has_axis)
        one = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) if has_axis else x for x, has_axis in lanes]
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, one))
        return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(x, width) for x in _run(program, lanes, width)])

    return batched


def _run(program: Any, inputs: Sequence[Lane], width: int) -> list[Lane]:
    return interpret(program, inputs, lambda x: (x, False), lambda step, lanes: _map(step, lanes, width))


def _spread(lane: Lane, width: int) -> Array:
    x, has_axis = lane
    return x if has_axis else jnp.broadcast_to(jnp.asarray(x)[..., None], (*jnp.shape(x), width))


def _map(step: Any, lanes: list[Lane], width: int) -> list[Lane]:
    name, values = step.primitive.name, [x for x, _ in lanes]
    if not any(has_axis for _, has_axis in lanes):
        return [(x, False) for x in apply(step, values)]
    if name == "jit":
        return _run(step.params["jaxpr"], lanes, width)
    results = _keeping_last(step, lanes, width)
    if results is None:
        axes = [-1 if has_axis else None for _, has_axis in lanes]
        results = jax.vmap(lambda *values: apply(step, values), axes, -1)(*values)
    return [(x, True) for x in results]


def _keeping_last(step: Any, lanes: list[Lane], width: int) -> list[Array] | None:
    """The operations for which `jax.vmap` would move the axis. Indices must be the same for all members."""
    name, params, shape = step.primitive.name, step.params, (*step.outvars[0].aval.shape, width)
    values, mapped, last = [x for x, _ in lanes], [has_axis for _, has_axis in lanes], len(shape) - 1
    if name in ELEMENTWISE:
        return apply(step, [jnp.broadcast_to(_spread(lane, width), shape) for lane in lanes])
    if name == "concatenate":
        return apply(step, [_spread(lane, width) for lane in lanes])
    if name == "broadcast_in_dim":
        return [jax.lax.broadcast_in_dim(values[0], shape, (*params["broadcast_dimensions"], last))]
    if name == "reshape" and params["dimensions"] is None:
        return [values[0].reshape(shape)]
    if name == "scan":
        return _scan(params, lanes, width)
    if name == "dynamic_update_slice" and not any(mapped[2:]):
        whole, part = (_spread(lane, width) for lane in lanes[:2])
        return apply(step, [whole, part, *values[2:], jnp.zeros_like(values[2])])
    if name == "gather" and not mapped[1]:
        layout = params["dimension_numbers"]
        layout = layout._replace(offset_dims=(*layout.offset_dims, last))
        return apply(step, values, dimension_numbers=layout, slice_sizes=(*params["slice_sizes"], width))
    if name == "scatter-add" and not mapped[1]:
        whole, part, layout = _spread(lanes[0], width), _spread(lanes[2], width), params["dimension_numbers"]
        layout = layout._replace(update_window_dims=(*layout.update_window_dims, part.ndim - 1))
        return apply(step, [whole, values[1], part], dimension_numbers=layout)
    return None


def _scan(loop: dict[str, Any], lanes: list[Lane], width: int) -> list[Array]:
    first, carried = scan_operands(loop)
    last = first + carried

    def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        rows = [(x, has_axis) for x, (_, has_axis) in zip(row, lanes[last:], strict=True)]
        results = _run(loop["jaxpr"], [*lanes[:first], *((x, True) for x in carry), *rows], width)
        spread = [_spread(lane, width) for lane in results]
        return spread[: len(carry)], spread[len(carry) :]

    carry = [_spread(lane, width) for lane in lanes[first:last]]
    carry, stacked = jax.lax.scan(body, carry, [x for x, _ in lanes[last:]], loop["length"], loop["reverse"])
    return carry + stacked
