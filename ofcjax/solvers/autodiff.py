"""Forward and reverse derivatives of one function that calls `diffeqsolve`.

Each efficient adjoint of diffrax serves one mode only, and a function cannot tell in which it is being differentiated.
So its derivative is handed to JAX as a linear map with both directions given, and JAX keeps the one that it needs.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ofcjax.solvers.inner import nondifferentiable


def in_either_mode(function: Callable[[Any, diffrax.AbstractAdjoint | None], Any], inputs: Any) -> Any:
    """`function(inputs, adjoint)`, such that `jax.jvp` and `jax.grad` both work.

    The adjoint is None for a call that will not be differentiated. The function must close over no array.
    """
    return _call(inputs, function=function)


@eqx.filter_custom_jvp
def _call(inputs: Any, *, function: Callable) -> Any:
    return function(inputs, None)


@_call.def_jvp
def _call_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple[Any, Any]:
    inputs = nondifferentiable(primals[0], msg="second derivatives of a simulation are not supported")
    perturbed = jax.tree.map(lambda tangent: tangent is not None, tangents[0], is_leaf=lambda x: x is None)
    moving, fixed = eqx.partition(inputs, perturbed, is_leaf=lambda x: x is None)
    outputs = function(inputs, None)

    def smooth(adjoint: diffrax.AbstractAdjoint) -> Callable:
        return lambda moving: eqx.filter(function(eqx.combine(moving, fixed), adjoint), eqx.is_inexact_array)

    def zeros(tree: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, eqx.filter(tree, eqx.is_inexact_array))

    def push(_: Any, pair: tuple) -> tuple:
        return zeros(moving), jax.jvp(smooth(diffrax.ForwardMode()), (moving,), (pair[0],))[1]

    def pull(_: Any, pair: tuple) -> tuple:
        return jax.vjp(smooth(diffrax.RecursiveCheckpointAdjoint()), moving)[1](pair[1])[0], zeros(outputs)

    # custom_linear_solve is JAX's one public linear map with a given transpose that also works under vmap. It wants
    # a square map, hence the pairs, and reads its first argument only for second derivatives.
    # To be transposed, every array of the pair must be linear in the tangents, which an empty sum of them sees to.
    nothing = sum(jnp.ravel(tangent)[:0].sum().real for tangent in jax.tree.leaves(tangents[0]))
    pair = jax.tree.map(lambda x: x + jnp.asarray(nothing, x.dtype), (tangents[0], zeros(outputs)))
    return outputs, jax.lax.custom_linear_solve(lambda pair: pair, pair, push, pull)[1]
