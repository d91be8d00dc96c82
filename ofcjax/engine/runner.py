"""Running any set of members, each on the first path that meets the tolerance.

The path depends on the member alone, and so does its result. How much is compiled depends on how many are expected:
a few run one by one, through the stages of a single run; more run in batches, called from Python; and only a great
many repay one program that holds the whole run.

Relays cost many steps, and most members set none off. So all first run with the relays asleep, and only those that come
near a threshold run again.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ofcjax.analysis.linear import Point, start_point
from ofcjax.engine.choice import (
    FINEST,
    KVAERNO,
    OWN,
    RODAS,
    Paths,
    Settings,
    first_paths,
    least_room_on_ladder,
    next_paths,
    path_alone,
    room_for,
    stepper_for,
)
from ofcjax.engine.driver import Stepper
from ofcjax.engine.metrics import Metrics
from ofcjax.engine.run import Run, Status
from ofcjax.engine.runs import Attempt, Host, traced
from ofcjax.engine.sharding import Sharded, batch_of
from ofcjax.engine.shared_steps import on_own_device
from ofcjax.engine.signals import Watch
from ofcjax.solvers.arrays import join, rows
from ofcjax.solvers.parallel import in_parallel
from ofcjax.solvers.wiring import is_constant
from ofcjax.system.conditions import standard_events
from ofcjax.system.events import Events, standardised
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.member import apart, count_of, member

_LEAST_ROWS = 4  # to which each table of a batch's events is padded, so that other events need no new program
_FEWEST_FOR_BATCHES = 24
_FEWEST_FOR_ONE_PROGRAM = 512
_WOKEN = -1  # in place of a path
_SMALL = 400  # unknowns. On a larger grid a step costs more, and being called from Python matters less.
_SHARE_REFINED, _SHARE_UNSHARED = 1 / 8, 1 / 4  # of the members on the ladder, as expected to leave its first level

Keep = Callable[[Run], Any]  # what is wanted of one member's run. It must work on arrays of JAX and of NumPy.


class Summary(NamedTuple):
    """What is usually kept of a member. After a failure, it describes the part that was computed."""

    status: Int[np.ndarray, "*member"]
    end_s: Float[np.ndarray, "*member"]
    metrics: Metrics
    deviation_hz: Float[np.ndarray, "*member time"]  # of the system frequency


def summary(times_s: Any, run: Run) -> Summary:
    return Summary(run.status, run.end_s, run.metrics, run.response.deviation_hz.at_time(times_s))  # type: ignore[arg-type]


class _Found(NamedTuple):
    kept: Any
    status: Any
    error: Any
    wakes: Any


class Outcomes(NamedTuple):
    """NumPy arrays, with a row for each member."""

    kept: Any
    first_path: Paths
    path: Paths
    first_error: Float[np.ndarray, " member"]  # the estimate over the tolerance, of those that tried the ladder


class Runner:
    """Keeps what the batches of one study share.

    It expects so many members in all, which are `like` these. A large ensemble is sharded over `devices`, by default
    all of this process's. `width` sets the members in one batch, in place of the figure that suits the device.
    Members that are not `screened` meet the relays awake from the first.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        settings: Settings,
        keep: Keep,
        expected: int,
        like: Events,
        devices: Sequence[jax.Device] | None = None,
        width: int | None = None,
        screened: bool = True,
    ) -> None:
        self._count = expected
        self._awake: Runner | None = None
        self._with_relays = partial(
            Runner, loop, settings, keep, like=like, devices=devices, width=width, screened=False
        )
        if screened and loop.armed and path_alone(settings) == OWN and (asleep := loop.armed.put_to_sleep()):
            loop = dataclasses.replace(loop, relays=asleep)
        until_s, band_hz, tolerance = map(np.float64, settings[:3])  # as arrays, which need no new program
        self.settings = settings._replace(until_s=until_s, band_hz=band_hz, tolerance=tolerance)
        self.host, self.keep = Host.of(loop), keep
        self.devices, self.width = devices or jax.local_devices(), width
        self._on_cpu = self.devices[0].platform == "cpu"
        self._expected = (
            np.bincount(first_paths(loop, like, settings), minlength=KVAERNO + 1) * expected / count_of(like)
        )
        shared = self._expected[:OWN].sum()
        self._expected[1:OWN] += _SHARE_REFINED * shared
        self._expected[OWN] += min(_SHARE_UNSHARED * shared, _FEWEST_FOR_BATCHES)
        self._steppers, self._programs = dict[tuple, Stepper](), dict[tuple, Sharded]()

    def __call__(self, members: Events) -> Outcomes:
        members = jax.device_get(members)
        first = first_paths(self.host.loop, members, self.settings)
        paths, first_error, done = first.copy(), np.full(len(first), np.nan), []
        for path in range(KVAERNO + 1):
            if len(chosen := np.flatnonzero(paths == path)):
                chosen = chosen[_alike_together(rows(members, chosen))] if path >= OWN else chosen
                if path == RODAS:  # which is slow to compile for batches
                    self._expected[path] = max(
                        self._expected[path], min(self._share(chosen, first) / 4, _FEWEST_FOR_BATCHES)
                    )
                found = self._on_path(path, rows(members, chosen))
                paths[chosen] = np.where(found.wakes, _WOKEN, next_paths(paths[chosen], found.status, found.error))
                first_error[chosen] = np.where((first[chosen] == path) & (path < OWN), found.error, first_error[chosen])
                done.append(rows((chosen, found.kept), paths[chosen] == path))
        if len(woken := np.flatnonzero(paths == _WOKEN)):
            self._awake = self._awake or self._with_relays(round(self._share(woken, first)))
            kept, first[woken], paths[woken], first_error[woken] = self._awake(rows(members, woken))
            done.append((woken, kept))
        order, kept = join(done)
        return Outcomes(rows(kept, np.argsort(order)), first, paths, first_error)

    def _share(self, some: np.ndarray, of: np.ndarray) -> float:
        """How many such members to expect in all."""
        return self._count * len(some) / len(of)

    def _on_path(self, path: int, members: Events) -> _Found:
        cost = 1 if path < OWN else max(1, len(self.host.start.y) / _SMALL)
        many = self._expected[path] >= cost * _FEWEST_FOR_ONE_PROGRAM
        if path == KVAERNO or (self._on_cpu and not many):  # its linear algebra does not work under shard_map
            return self._from_python(path, members)
        found = self.program(path, members)(shaped(path, members, _LEAST_ROWS))
        if path < OWN or not len(short := np.flatnonzero((found.status == Status.TOO_MANY_STEPS) & ~found.wakes)):
            return found
        order = np.arange(len(found.status))
        order[short] = len(order) + np.arange(len(short))
        return rows(join([found, self._from_python(path, rows(members, short))]), order)

    def program(self, path: int, members: Events) -> Sharded:
        """The one that holds a whole run of such members. The finer levels of the ladder share theirs."""
        events = shaped(path, members, 1)
        room = room_for(max(path, FINEST), self.host.loop, events, self.settings)
        room = room if path else least_room_on_ladder(0, events, self.settings.until_s)
        room //= 2 if events.knots else 1  # idle blocks cost the metrics time, and knots seldom need all theirs
        stepper = self._stepper(path, events)
        if (key := (path, stepper.watch, room)) not in self._programs:
            shared = (self.host.start, stepper, self.settings, room, self.keep)
            self._programs[key] = Sharded(_in_one_program, shared, self.devices, self._width(path), self.width)
        return self._programs[key]

    def _from_python(self, path: int, members: Events) -> _Found:
        host, settings, count = self.host, self.settings, count_of(members)
        alone = path == KVAERNO or (path >= OWN and self._expected[path] < _FEWEST_FOR_BATCHES)
        events, variation = apart(members)
        if path >= OWN:
            members = member(standard_events(host.loop, events, *[_LEAST_ROWS] * (not alone)), variation)
        else:
            members = shaped(path, members, _LEAST_ROWS)
        stepper, room = (
            self._stepper(path, members, alone),
            room_for(path, self.host.loop, members, settings, ample=True),
        )
        width = 1 if alone else self.width or self._width(max(path, 1))

        def batch(first: int) -> list[_Found]:
            attempts = host.run(
                stepper, rows(members, first) if alone else batch_of(members, first, width), settings, room
            )
            return [_found(self.keep, attempt) for attempt in itertools.islice(attempts, count - first)]

        batches = in_parallel([partial(batch, first) for first in range(0, count, width)])
        return jax.tree.map(lambda *each: np.stack(each), *(found for some in batches for found in some))

    def _stepper(self, path: int, events: Events, alone: bool = False) -> Stepper:
        """A member that runs alone keeps its states, so that it needs the program of a single run and no other."""
        start, device = self.host.start, "cpu" if self._on_cpu else "accelerator"
        watch = Watch.of(self.host.loop, events, len(start.y) * bool(alone or len(self.settings.times_s)))
        if (path, watch) not in self._steppers:
            self._steppers[path, watch] = stepper_for(path, start, watch, self.settings, device)
        return self._steppers[path, watch]

    def _width(self, path: int) -> int:
        """Members in a batch: enough to fill the vector units, few enough to stay in the cache."""
        size = len(self.host.start.y)
        if path == 0 and size <= 1000:
            return 64 if size <= _SMALL else 32
        return 16 if size <= (10_000 if path < OWN else _SMALL) else 8


def shaped(path: int, members: Events, least_rows: int) -> Events:
    """With only the tables that this path reads, each with all its columns in full."""
    events, variation = apart(members)
    return member(standardised(Events(events.load_steps) if path < OWN else events, (), least_rows), variation)


def run_traced(path: Any, loop: ClosedLoop, members: Events, settings: Settings, room: int) -> Attempt:
    """One member or many, under `jit` or `grad`. A path that is itself traced is a level of the ladder."""
    on_ladder = not is_constant(path) or path < OWN
    members, start = shaped(0 if on_ladder else path, members, 1), start_point(loop)
    watch = Watch.of(loop, members, len(start.y) * bool(len(settings.times_s)))

    def run(device: str) -> Attempt:
        return traced(start, stepper_for(path, start, watch, settings, device), members, settings, room)

    return on_own_device(run) if on_ladder or path == OWN else run("cpu")


def _found(keep: Keep, attempt: Attempt) -> _Found:
    return _Found(keep(attempt.run), attempt.run.status, *attempt[1:])


def _in_one_program(shared: tuple[Point, Stepper, Settings, int, Keep], members: Events) -> _Found:
    start, stepper, settings, room, keep = shared
    return jax.vmap(partial(_found, keep))(traced(start, stepper, members, settings, room, differentiable=False))


def _alike_together(members: Events) -> Int[np.ndarray, " member"]:
    """An order by the place of the outage or fault, since members with one place need about as many steps."""
    places = [
        np.where(np.isfinite(kind.time_s), column, -1).T
        for kind in members.tables.values()
        for column in kind
        if np.issubdtype(column.dtype, np.integer)
    ]
    return np.lexsort(np.concatenate(places))
