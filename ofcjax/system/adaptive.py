"""The adaptive path: from each event to the next, solve the network again and integrate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ofcjax.solvers.autodiff import in_either_mode
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.inner import any_under_vmap
from ofcjax.solvers.rodas import Rodas5P
from ofcjax.solvers.stepping import ErrorControl
from ofcjax.system import kvaerno
from ofcjax.system.added_load import moving_load, next_knot_s
from ofcjax.system.conditions import Conditions, conditions_at, conditions_before, with_load
from ofcjax.system.curve import Curve, slopes_through
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events
from ofcjax.system.metrics import flow_signals, measure, response_of, watch
from ofcjax.system.run import Inputs, Run, Status
from ofcjax.system.settle import high_voltage_guess, settle
from ofcjax.system.trajectory import trajectory_of
from ofcjax.system.validity import valid

_FIRST_STEP_S = 1e-4
_SMALLEST_STEP_S = 1e-11


class _Progress(NamedTuple):
    y: Vector
    status: Int[Array, ""]
    end_s: Float[Array, ""]
    last_event_s: Float[Array, ""]
    knots: tuple[Array, Array, Array]  # the time, value and slope of what is watched; the last one fills the array
    filled: Int[Array, ""]
    samples: Float[Array, "time n"]
    slip: Float[Array, " machine"]  # the drift that rotors gained while they were in different islands


class _Options(NamedTuple):
    kvaerno5: bool
    max_steps: int
    adjoint: diffrax.AbstractAdjoint | None


def run(inputs: Inputs, kvaerno5: bool, max_steps: int) -> Run:
    return in_either_mode(lambda inputs, adjoint: _run(inputs, _Options(kvaerno5, max_steps, adjoint)), inputs)


def _run(inputs: Inputs, options: _Options) -> Run:
    loop, events, until_s, times, band_hz, tolerance = inputs
    equations, moving = Equations(loop), events.moving

    def advance(before: _Progress, span: tuple[Array, Array]) -> _Progress:
        start_s, stop_s = span
        conditions = conditions_at(loop, events.sudden, start_s)
        term = equations.term(conditions, moving, start_s)
        loaded = conditions if term.line is None else with_load(loop, conditions, term.line(0.0)[0])
        y, found = settle(equations, high_voltage_guess(equations, before.y, conditions), loaded)
        found &= conditions.live.any()  # with no machine left, V = 0 everywhere would pass for a solution
        length_s = jnp.where(found & running(before, span), stop_s - start_s, 0)
        slip = before.slip
        if events.line_switchings is not None:
            earlier = conditions_before(loop, events.sudden, start_s)
            slip = jax.lax.stop_gradient(equations.slipped(y, slip, earlier, conditions))
        stop = eqx.Partial(_until_next_knot, moving, start_s) if events.knots else None
        control = ErrorControl(tolerance, _FIRST_STEP_S, _SMALLEST_STEP_S, stop)
        if options.kvaerno5:
            knot_s = jnp.clip(moving.tables["load_series"].knot_s - start_s, 0, until_s) if events.knots else None
            problem, complete = kvaerno.reduced_problem(equations, conditions, term, y, control, knot_s)
        else:
            solver = Rodas5P(differentiable=options.adjoint is not None)
            problem = {"terms": term, "solver": solver, "y0": y, "stepsize_controller": control}
            complete = lambda t, y: y  # noqa: E731
        solution = _integrate(equations, conditions, problem, complete, slip, length_s, times - start_s, options)
        knot_s, (knots, final, samples) = solution.ts[0], solution.ys
        accepted = solution.stats["num_accepted_steps"]
        end_s = start_s + knot_s[accepted]
        fresh = jnp.arange(options.max_steps) - before.filled
        knots = jax.tree.map(lambda new: new[jnp.clip(fresh, 0, accepted)], (start_s + knot_s, *knots))
        y, count = jnp.where(found, final[0], before.y), before.filled + accepted + 1
        status = jnp.select(
            [
                ~found | (solution.result == diffrax.RESULTS.dt_min_reached),
                equations.out_of_step(y, conditions, slip),
                (solution.result != diffrax.RESULTS.successful) | (count > options.max_steps),
            ],
            [Status.COLLAPSE, Status.LOSS_OF_SYNCHRONISM, Status.TOO_MANY_STEPS],
            Status.OK,
        )
        end_s = jnp.where(status == Status.OK, stop_s, end_s)
        after = _Progress(
            y=y,
            status=status.astype(jnp.int32),
            end_s=end_s,
            last_event_s=start_s,
            knots=jax.tree.map(lambda new, old: _where(fresh >= 0, new, old), knots, before.knots),
            filled=count,
            slip=slip,
            samples=before.samples
            if samples is None
            else _where((times > start_s) & (times <= end_s), samples, before.samples),
        )
        return jax.tree.map(lambda new, old: jnp.where(running(before, span), new, old), after, before)

    def running(progress: _Progress, span: tuple[Array, Array]) -> Array:
        return (progress.status == Status.OK) & (span[1] > span[0])

    def segment(progress: _Progress, span: tuple[Array, Array]) -> tuple[_Progress, None]:
        # Under vmap the segment is skipped only if no member needs it.
        needed = any_under_vmap(running(progress, span))
        return jax.lax.cond(needed, advance, lambda progress, _: progress, progress, span), None

    boundaries = events.boundaries(until_s)
    first_event_s = boundaries[1]
    y = equations.pack(equations.rest)
    watched = jnp.tile(watch(equations, y, conditions_at(loop, events.sudden, -1.0)), (options.max_steps, 1))
    progress = _Progress(
        y=y,
        status=jnp.where(valid(loop, events), Status.OK, Status.INVALID_INPUT).astype(jnp.int32),
        end_s=jnp.zeros(()),
        last_event_s=jnp.zeros(()),
        knots=(jnp.zeros(options.max_steps), watched, jnp.zeros_like(watched)),
        filled=jnp.array(0),
        slip=jnp.zeros_like(loop.devices.rating),
        samples=jnp.tile(y, (len(times), 1)),
    )
    spans = boundaries[:-1], boundaries[1:]
    if options.adjoint is None:  # the spans of padding come last, and have no length

        def turn(k: Array, progress: _Progress) -> _Progress:
            return advance(progress, (spans[0][k], spans[1][k]))

        progress = jax.lax.fori_loop(0, (spans[0] < until_s).sum(), turn, progress)
    else:
        progress, _ = jax.lax.scan(segment, progress, spans)

    time_s, value, slope = (each.T for each in progress.knots)
    slopes, flows = [slope[:, :-1], slope[:, 1:]], flow_signals(loop)
    if loop.limited_flows:
        pairs = zip(slopes, slopes_through(time_s, value[flows]), strict=True)
        slopes = [whole.at[flows].set(part) for whole, part in pairs]
    conditions = conditions_at(loop, events.sudden, progress.last_event_s)
    if moving.tables:
        conditions = with_load(loop, conditions, moving_load(loop, moving, progress.end_s)[0])
    curve = Curve.hermite(time_s, value, *slopes)
    response = response_of(equations, curve, progress.y, conditions, first_event_s)
    return Run(
        status=progress.status,
        end_s=progress.end_s,
        metrics=measure(equations, response, band_hz),
        response=response,
        final=equations.unpack(progress.y),
        steps=progress.filled,
        trajectory=trajectory_of(equations, events, times, progress.samples, progress.end_s) if len(times) else None,
    )


def _integrate(
    equations: Equations,
    conditions: Conditions,
    problem: dict[str, Any],
    complete: Callable[[Any, Vector], Vector],
    slip: Array,
    length_s: Array,
    sample_s: Array,
    options: _Options,
) -> Any:
    """From time 0, so that the tiny steps after an event are not lost to rounding."""

    def knot(t: Any, y: Vector, args: None) -> tuple[Array, Array]:
        y = complete(t, y)
        # For the network's unknowns F is not the rate of change. Only the flows read them, and get other slopes later.
        return jax.jvp(lambda y: watch(equations, y, conditions), (y,), (equations.residual(y, conditions),))

    def state(t: Any, y: Vector, args: None) -> Vector:
        return complete(t, y)

    saves = [diffrax.SubSaveAt(t0=True, steps=True, fn=knot), diffrax.SubSaveAt(t1=True, fn=state), None]
    if len(sample_s):
        saves[2] = diffrax.SubSaveAt(ts=jnp.clip(sample_s, 0, length_s), fn=state)
    return diffrax.diffeqsolve(
        **problem,
        t0=0.0,
        t1=length_s,
        dt0=None,
        saveat=diffrax.SaveAt(subs=saves),
        event=diffrax.Event(lambda t, y, args, **_: equations.out_of_step(complete(t, y), conditions, slip)),
        max_steps=options.max_steps,
        adjoint=options.adjoint or diffrax.ForwardMode(),
        throw=False,
    )


def _until_next_knot(moving: Events, start_s: Array, elapsed_s: Array) -> Array:
    return next_knot_s(moving, start_s + elapsed_s) - start_s


def _where(rows: Array | np.ndarray, new: Array, old: Array) -> Array:
    return jnp.where(rows.reshape(-1, *[1] * (new.ndim - 1)), new, old)
