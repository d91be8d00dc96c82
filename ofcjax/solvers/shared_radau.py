"""The scheme of `radau` as a solver for diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ofcjax.solvers.dae import Vector, unmoved
from ofcjax.solvers.radau import Batch, Propagator, StepOutput
from ofcjax.solvers.stepping import EqualSteps, EveryStep


class BatchTerm(diffrax.AbstractTerm):
    """A batch of DAEs with one mass matrix. `watch` gives the outputs whose whole course is wanted."""

    residual: Callable[[Batch], Batch]
    limit: Callable[[Batch], Batch]
    watch: Callable[[Batch], Float[Array, "signal member"]]
    mass: Vector
    influence: Float[Array, "signal n"]  # how far a unit impulse in each equation moves each output, roughly

    def vf(self, t: Any, y: "BatchState", args: Any) -> Batch:
        return self.residual(y.y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Batch, control: Any) -> Batch:
        return vf * control


class BatchState(NamedTuple):
    """What one step hands to the next. Each member has its own time left, and stops when that is used up."""

    y: Batch
    expected: Batch  # what F(y) would be, had the remainder stood still over the last step
    unlimited: Batch  # y before the last step put it back within its limits
    left_s: Float[Array, " member"]
    output: StepOutput

    @classmethod
    def start(cls, term: BatchTerm, y: Batch, length_s: Float[Array, " member"]) -> "BatchState":
        value = term.watch(y)
        output = StepOutput(0 * length_s, value, 0 * value, 0 * value, 0 * value[: len(term.influence)])
        return cls(y, term.residual(y), y, length_s, output)


class SharedRadau(diffrax.AbstractSolver):
    """Advances a `BatchState` by the propagator's step for each unit of diffrax's time.

    The start need not meet the constraints: the method is L-stable, and the first step puts it on them.
    """

    propagator: Propagator
    last_step_s: Float[Array, ""]  # of the step before the first, over which the remainder's trend was seen

    term_structure: ClassVar = BatchTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: BatchState, args: Any) -> Array:
        return self.last_step_s

    def func(self, terms: Any, t0: Any, y0: BatchState, args: Any) -> Batch:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: BatchState, args: Any, solver_state: Array, made_jump: Any
    ) -> tuple:
        dae: BatchTerm = terms.term  # diffeqsolve wraps it
        step_s = self.propagator.step_s
        rate = dae.residual(y0.y)
        # A rate that a limit has just cut to 0 has no trend. Extrapolated, it would bounce off the limit for ever.
        free = unmoved(y0.y, y0.unlimited)
        lead = jnp.where(free & (y0.left_s > 0), rate - y0.expected, 0) * (step_s / solver_state / 2)
        length_s = jnp.minimum(y0.left_s, step_s)
        s = jnp.where(length_s < step_s, length_s / step_s, 1)
        cubic = self.propagator(rate + lead, whole=((s == 0) | (s == 1)).all())

        y = dae.limit(unlimited := y0.y + cubic.at(s))
        value, slope = jax.linearize(dae.watch, y)
        first, last = slope(cubic.known(0)) / step_s, slope(cubic.slope(s)) / step_s
        expected = (dae.mass / step_s)[:, None] * cubic.known(2) - lead
        output = StepOutput(length_s, value, first, last, jax.lax.stop_gradient(dae.influence @ lead))
        y1 = BatchState(y, expected, unlimited, y0.left_s - length_s, output)
        return y1, None, {"y0": y0, "y1": y1}, step_s, diffrax.RESULTS.successful


def take_steps(term: BatchTerm, solver: SharedRadau, state: BatchState, count: int) -> tuple[BatchState, StepOutput]:
    """The state after them, and the output of each."""
    saves = diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(steps=True, fn=lambda t, state, args: state.output)
    end, outputs = diffrax.diffeqsolve(
        term,
        solver,
        t0=0.0,
        t1=float(count),
        dt0=None,
        y0=state,
        saveat=diffrax.SaveAt(subs=saves),
        stepsize_controller=EqualSteps(),
        max_steps=count,
        adjoint=EveryStep(),
        throw=False,
    ).ys
    return jax.tree.map(lambda x: x[0], end), outputs
