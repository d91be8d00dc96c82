"""From members on one path to their runs: inside a traced program, or from Python."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.analysis.linear import Point, conditions_after, start_point
from ofcjax.engine.choice import Settings
from ofcjax.engine.curve import Curve
from ofcjax.engine.driver import Record, Stepper, drive, loaded
from ofcjax.engine.lanes import Hosted, Lanes, Pace, Rehearsed, Traced
from ofcjax.engine.metrics import Ending, ending_at, lasting_clearance, measure, response_of
from ofcjax.engine.run import Run
from ofcjax.engine.signals import Watch
from ofcjax.solvers.arrays import join, moved, rows, unflatten
from ofcjax.solvers.compiled import Fixed, jit, rehearsal, stage
from ofcjax.solvers.lanes import map_last
from ofcjax.system.conditions import Conditions, conditions_before
from ofcjax.system.equations import Equations, State
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.member import Variation, apart, count_of
from ofcjax.system.trajectory import Trajectory, sample
from ofcjax.system.validity import valid

_SAMPLES_AT_ONCE = 256
# Of that at the start. It allows for errors in what sleeping relays measure, which are not controlled.
_CLEARANCE = 0.2
_REHEARSED: set[Fixed] = set()


Sampler = Callable[[Events, Float[Array, "time n"]], Trajectory]


class Attempt(NamedTuple):
    run: Run
    error: Float[Array, "*member"]  # the ladder's estimate over its tolerance
    wakes: Bool[Array, "*member"]  # it came so near to the threshold of a sleeping relay that it cannot stand


class _Ended(NamedTuple):
    record: Record
    ending: Ending
    y: Array
    status: Array
    steps: Array
    error: Array
    acted_s: Array | None
    first_event_s: Array
    end_s: Array


def traced(
    start: Point, stepper: Stepper, members: Events, settings: Settings, room: int, differentiable: bool = True
) -> Attempt:
    """`members` may have a leading axis, and then so has the result. The events must be `standardised`."""
    (events, variation), loop = apart(members), start.equations.loop
    width = _width(members)
    pace = Traced(_lanes(start, variation, width, differentiable))

    def finish(ended: _Ended, events: Events, variation: Variation | None) -> Attempt:
        equations = Equations(variation.of(loop)) if variation else start.equations

        def sampled(happened: Events, states: Array) -> Trajectory:
            before = jax.vmap(partial(conditions_before, equations.loop, happened))(settings.times_s)
            return jax.vmap(partial(sample, equations))(before, settings.times_s, states)

        return _attempt(loop, start.equations.rest, stepper.watch, events, ended, settings, sampled)

    ended = _driven(pace, stepper, loop, members, settings, room)
    if width is None:
        return finish(ended, events, variation)
    return moved(map_last(finish)(ended, *moved((events, variation), 0, -1)), -1, 0)


class Host(NamedTuple):
    """A loop at rest, and a copy of it in NumPy."""

    start: Point
    loop: ClosedLoop

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Host":
        return cls(start_point(loop), jax.device_get(loop))

    def run(self, stepper: Stepper, members: Events, settings: Settings, room: int) -> Iterator[Attempt]:
        """Of one member; or of each in turn, if they have a leading axis. The events must be `standardised`."""
        return self._run(Hosted, self.rehearse(stepper, members, settings), stepper, members, settings, room)

    def rehearse(self, stepper: Stepper, members: Events, settings: Settings) -> Lanes:
        """Start to compile all that such a run needs, unless that has been done."""
        lanes = _lanes(self.start, apart(members)[1], _width(members), False)
        if (form := Fixed((lanes, stepper, members)).without_arrays()) not in _REHEARSED:
            _REHEARSED.add(form)
            with rehearsal():
                next(self._run(Rehearsed, lanes, stepper, members, settings._replace(times_s=settings.times_s[:1]), 1))
        return lanes

    def _run(
        self, pace: type[Hosted], lanes: Lanes, stepper: Stepper, members: Events, settings: Settings, room: int
    ) -> Iterator[Attempt]:
        stages = pace(lanes, "least" if lanes.width is None else "some", partial(_thinned, settings.times_s))
        ended = _driven(stages, stepper, self.loop, members, settings, room)
        if lanes.width is None:
            yield self._finished(ended, stepper, members, settings)
        for k in range(lanes.width or 0):
            yield self._finished(rows(ended, (..., k)), stepper, rows(members, k), settings)

    def _finished(self, ended: _Ended, stepper: Stepper, member: Events, settings: Settings) -> Attempt:
        signals, states = ended.record
        taken = (signals.length_s > 0) | (np.arange(len(signals.length_s)) == 0)
        ended = ended._replace(record=Record(Curve(*(part[taken] for part in signals)), states))
        events, variation = apart(member)
        sampled = partial(self._sampled, events.sudden, ended.acted_s, variation, settings.times_s)
        with np.errstate(all="ignore"):  # a member that broke down has a status that says so
            return _attempt(self.loop, self.start.equations.rest, stepper.watch, events, ended, settings, sampled)

    def _sampled(
        self,
        events: Events,
        acted_s: Any,
        variation: Variation | None,
        times_s: np.ndarray,
        happened: Events,
        states: Array,
    ) -> Trajectory:
        equations = Fixed((start_point(variation.of(self.loop)) if variation else self.start).equations)
        instants_s = np.unique(np.concatenate([[-1.0], *happened.instants]))
        latest, parts = np.searchsorted(instants_s, times_s) - 1, []
        for k in np.unique(latest):
            conditions = stage(conditions_after, "least")(equations, events, instants_s[k], acted_s)
            among = np.flatnonzero(latest == k)
            for some in np.split(among, range(_SAMPLES_AT_ONCE, len(among), _SAMPLES_AT_ONCE)):
                padded = np.resize(some, _SAMPLES_AT_ONCE)
                parts.append(rows(_samples(equations, conditions, times_s[padded], states[padded]), slice(len(some))))
        return join(parts)


@jit
def _samples(equations: Any, conditions: Conditions, times_s: Any, states: Array) -> Trajectory:
    return jax.vmap(partial(sample, equations, conditions))(times_s, states)


def _width(members: Events) -> int | None:
    return count_of(members) if members.tables and members.instants[0].ndim > 1 else None


def _lanes(start: Point, variation: Variation | None, width: int | None, differentiable: bool) -> Lanes:
    if variation:
        loop = start.equations.loop
        start = start_point(variation.of(loop)) if width is None else _own_starts(loop, variation)
    return Lanes(start.equations, start.conditions, width, bool(variation and width), differentiable)


@jit
def _own_starts(loop: ClosedLoop, variation: Variation) -> Point:
    return eqx.filter_vmap(lambda own: start_point(own.of(loop)), out_axes=eqx.if_array(-1))(variation)


def _driven(pace: Pace, stepper: Stepper, loop: ClosedLoop, members: Events, settings: Settings, room: int) -> _Ended:
    possible = pace.xp.asarray(valid(loop, members))
    # A single run shows a start that moves, and a battery that starts under load uses its energy from time 0.
    span_s = 0.0 if settings.alone or loop.batteries else settings.until_s, settings.until_s
    segment, progress, record, *times_s = drive(pace, stepper, apart(members)[0], span_s, possible, room)
    ending = pace.loosely(ending_at, progress.y, loaded(pace, segment, progress.elapsed_s))
    acted_s = progress.timers and progress.timers.acted_s
    return _Ended(record, ending, progress.y, progress.status, progress.steps, progress.error, acted_s, *times_s)


def _attempt(
    loop: ClosedLoop, rest: State, watch: Watch, events: Events, ended: _Ended, settings: Settings, sampled: Sampler
) -> Attempt:
    """Of one member."""
    if loop.relays and ended.acted_s is not None:
        events = loop.relays.acted(events, ended.acted_s)
    signals, states = (Curve(*(part.T for part in curve)) for curve in ended.record)
    response, trajectory = response_of(watch, signals, ended.ending, ended.first_event_s), None
    if len(times_s := settings.times_s):
        samples = states.at_time(times_s).T
        trajectory = sampled(events.sudden, samples)
        trajectory = trajectory._replace(computed=times_s <= ended.end_s, states=unflatten(rest, samples))
    metrics, final = measure(loop, events, response, ended.ending, settings.band_hz), unflatten(rest, ended.y)
    acted_s, wakes, xp = ended.acted_s, ended.status < 0, signals.xp
    if loop.relays and not loop.armed:
        clear = lasting_clearance(loop.relays, response) > _CLEARANCE * abs(response.clearance.c0[:, 0])
        acted_s, wakes = xp.full(len(loop.relays.timers), np.inf, ended.y.dtype), ~clear.all()
    run = Run(ended.status, ended.end_s, metrics, response, final, ended.steps, trajectory, acted_s)
    return Attempt(run, ended.error, wakes)


def _thinned(times_s: Float[np.ndarray, " time"], record: Record) -> Record:
    """With the states of only those steps in which a sample falls."""
    start_s, length_s = record.states[:2]
    holds = np.searchsorted(times_s, start_s, "right") < np.searchsorted(times_s, start_s + length_s + 1e-6, "right")
    wanted = (holds & (length_s > 0)).reshape(len(holds), -1).any(axis=1)
    return Record(jax.tree.map(np.array, record.signals), Curve(*(part[wanted] for part in record.states)))
