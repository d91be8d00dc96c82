"""A way to have XLA work a value out once. It would repeat a cheap operation, even a transpose, at each use."""

import jax
import jax.extend.core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ofcjax.solvers.inner import as_one_kernel


def stored(x: Array) -> Array:
    """x itself, which a CPU then keeps in memory."""
    return _primitive.bind(x) if isinstance(x, jax.core.Tracer) else x


def _apart(x: Array) -> Array:
    """XLA drops an optimisation barrier before it fuses, but it fuses nothing across a call."""
    return as_one_kernel(jax.jit(lambda x: x)(x))


_primitive = jax.extend.core.Primitive("stored")
_primitive.def_impl(lambda x: x)
_primitive.def_abstract_eval(lambda x: x)
ad.deflinear2(_primitive, lambda change, _: [stored(change)])
batching.defvectorized(_primitive)
mlir.register_lowering(_primitive, mlir.lower_fun(lambda x: x, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_apart, multiple_results=False), platform="cpu")
