"""Step-size control for diffrax, without the host callbacks by which its own controllers check their arguments."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 6.0


class ErrorControl(diffrax.AbstractStepSizeController):
    """Hold every unknown's local error under one absolute tolerance.

    A relative tolerance would loosen as angles drift, and a mean over the unknowns as the grid grows.
    """

    tolerance: Any
    first_step: float
    smallest_step: float
    next_stop: Callable[[Any], Any] | None = None  # the first time after a given one that no step may pass

    def wrap(self, direction: Any) -> "ErrorControl":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> tuple:
        return self._end(t0, self.first_step), jnp.array(True)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple:
        error = _largest(jnp.abs(jax.lax.stop_gradient(y_error))) / jax.lax.stop_gradient(self.tolerance)
        keep = error <= 1
        # The state says whether the last step was kept. Growing straight after a rejection invites another.
        factor = jnp.clip(_SAFETY * error ** (-1 / error_order), _SHRINK, jnp.where(controller_state, _GROW, 1))
        step = jax.lax.stop_gradient(t1 - t0) * factor
        start = jnp.where(keep, t1, t0)
        stuck = ~keep & (step < jnp.maximum(self.smallest_step, 4 * jnp.finfo(step.dtype).eps * start))
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return keep, start, self._end(start, step), False, keep, result

    def _end(self, start: Any, step: Any) -> Any:
        if self.next_stop is None:
            return start + step
        # Equal steps to the stop leave no sliver, after which they would have to grow again.
        stop = jax.lax.stop_gradient(self.next_stop(start))
        left = jnp.minimum(stop - start, 100 * step)
        return jnp.where(left <= step, stop, start + jax.lax.stop_gradient(left / jnp.ceil(left / step)))


def _largest(errors: Float[Array, " n"]) -> Float[Array, ""]:
    """XLA hands a plain `max` to a library that takes ten times as long. diffrax has already turned NaN into ∞."""
    return jax.lax.reduce(errors, jnp.zeros((), errors.dtype), lambda a, b: jnp.where(a > b, a, b), (0,))


class EqualSteps(diffrax.AbstractStepSizeController):
    """Steps of length 1, for a solver that keeps its own clock."""

    def wrap(self, direction: Any) -> "EqualSteps":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> tuple:
        return t0 + 1, None

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple:
        return True, t1, t1 + 1, False, None, diffrax.RESULTS.successful


class EveryStep(diffrax.AbstractAdjoint):
    """Take exactly `max_steps` steps in a plain scan. Its gradient is cheaper than that of a loop that may stop."""

    def loop(self, *, throw: bool, passed_solver_state: bool, passed_controller_state: bool, **kwargs: Any) -> Any:  # type: ignore[override]
        def scan(condition: Any, body: Any, start: Any, *, max_steps: int, **_: Any) -> Any:
            return jax.lax.scan(lambda state, _: (body(state), None), start, length=max_steps)[0]

        return self._loop(inner_while_loop=None, outer_while_loop=scan, **kwargs)
