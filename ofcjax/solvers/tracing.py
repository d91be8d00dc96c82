"""Walking through a traced JAX program, one operation at a time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.extend.core

Value = TypeVar("Value")

# Leaving a name out costs speed, never correctness.
# fmt: off
ELEMENTWISE = frozenset([
    "abs", "add", "add_any", "and", "atan2", "clamp", "convert_element_type", "copy", "cos", "div", "eq", "exp",
    "floor", "ge", "gt", "integer_pow", "le", "log", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or",
    "pow", "round", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "stop_gradient", "stored", "sub", "tanh",
])
# fmt: on


def interpret(
    program: jax.extend.core.ClosedJaxpr,
    inputs: Sequence[Value],
    constant: Callable[[Any], Value],
    evaluate: Callable[[jax.extend.core.JaxprEqn, list[Value]], list[Value]],
) -> list[Value]:
    """Run the program on values of another kind. `constant` makes one from an array; `evaluate` does one operation."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, program.consts), *inputs], strict=True))

    def read(variable: Any) -> Value:
        return constant(variable.val) if isinstance(variable, jax.extend.core.Literal) else values[variable]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, evaluate(step, [read(x) for x in step.invars]), strict=True))
    return [read(x) for x in jaxpr.outvars]


def apply(step: jax.extend.core.JaxprEqn, arrays: Sequence[Any], **changes: Any) -> list[Any]:
    """The operation as it is, but for `changes` to its parameters."""
    results = step.primitive.bind(*arrays, **step.primitive.get_bind_params(step.params | changes))
    return list(results) if step.primitive.multiple_results else [results]
