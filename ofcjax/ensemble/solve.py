"""Running any set of members, each on the cheapest path that meets the tolerance.

Members of load steps alone share a ladder of steps. One whose error estimate is too large is run again with finer
steps, among others like it. The other members choose their own steps on the second fast path. Those that neither can
follow take the adaptive one. The path and the shape of the batch depend on the member alone, and so does its result.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ofcjax.config.run import BAND_HZ, Solver
from ofcjax.devices.group import Devices
from ofcjax.ensemble.sharding import Sharded, each, join, rows
from ofcjax.solvers.compiled import Effort
from ofcjax.system.batch import StepSchedule, ladder_for, simulate_batch, step_schedule
from ofcjax.system.events import Events, LoadSteps, standardised
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.members import routes
from ofcjax.system.metrics import Metrics, Response
from ofcjax.system.run import Status
from ofcjax.system.simulate import simulate
from ofcjax.system.varied import blocks_for, simulate_varied

ADAPTIVE = 3  # the path of a member is this, or its level of refinement on the fast path, counted up to 2
PATHS = ("fast", "refined", "refined", "adaptive")  # the name of each in a summary; see `job.ROUTES`
ADAPTIVE_TOLERANCE = 1e-3

_LEAST_ROWS = 4  # to which each table of events is padded, so that other events need no new program

# What a fast path gives: the metrics, the deviation at `times_s`, and the estimated error over the tolerance.
Found = tuple[Metrics, Float[np.ndarray, "member time"], Float[np.ndarray, " member"]]


class Outcomes(NamedTuple):
    """NumPy arrays, with a row for each member. A failed member's metrics describe the part that was computed."""

    status: Int[np.ndarray, " member"]  # a `Status`
    end_s: Float[np.ndarray, " member"]
    path: Int[np.ndarray, " member"]
    metrics: Metrics
    deviation_hz: Float[np.ndarray, "member time"]  # of the system frequency, at the solver's `times_s`


class MemberSolver:
    """Keeps what the batches of one study share. Only `solver="auto"` uses the fast path.

    It shards over `devices`, by default all of this process's. `width` sets the members in one device's batch,
    in place of the figure that suits the device.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        until_s: float,
        *,
        band_hz: float = BAND_HZ,
        solver: Solver = "auto",
        tolerance: float = ADAPTIVE_TOLERANCE,
        times_s: Float[np.ndarray, " time"] | None = None,
        devices: Sequence[jax.Device] | None = None,
        width: int | None = None,
    ) -> None:
        self.loop, self.until_s, self.solver = loop, until_s, solver
        self.band_hz, self.tolerance = np.asarray(band_hz), np.asarray(tolerance)
        self.times_s = np.zeros(0) if times_s is None else times_s
        self.devices, self.width = devices or jax.local_devices(), width
        device = "cpu" if self.devices[0].platform == "cpu" else "accelerator"
        self._schedule = cache(
            lambda level: step_schedule(loop, ladder_for(until_s, level, _padding(loop)), False, device)
        )
        self._on_ladder, self._varied = cache(self._ladder_program), cache(self._varied_program)
        shared = (loop, until_s, self.band_hz, self.tolerance, solver, self.times_s)
        self.stragglers: Callable[[Any], Outcomes]
        self.adaptive: Callable[[Any], Outcomes]
        if solver == "kvaerno5":  # its linear algebra does not work under shard_map
            self.stragglers = self.adaptive = partial(_one_by_one, (*shared, None))
        else:
            brisk, cpu_width = (*shared, _patience(loop, until_s, tolerance)), _adaptive_width(loop)
            effort: Effort = "some" if is_detailed(loop.devices) else "full"  # there it runs no faster for more
            self.adaptive = Sharded(_adaptive, brisk, self.devices, cpu_width, width, effort)
            self.stragglers = Sharded(
                _adaptive, (*shared, None), self.devices, 8 if cpu_width == 32 else 1, effort=effort
            )

    def __call__(self, members: Events, loops: Sequence[ClosedLoop] | None = None) -> Outcomes:
        """Members that bring their own `loops`, of the same shapes, have no factorisation to share."""
        members, own = Events(**jax.device_get(members.tables)), stacked(loops)
        instants, varied = routes(members, self.until_s, self.solver == "auto", loops is not None)
        finest, done = finest_refinement(self.loop), list[tuple[np.ndarray, Outcomes]]()
        due = np.where(instants > 0, 0, finest + 1)  # each one's next level

        def keep(chosen: np.ndarray, path: int, found: Found) -> np.ndarray:
            metrics, deviation_hz, error = found
            status, end_s, paths = (np.full(len(chosen), x) for x in (Status.OK, self.until_s, path))
            done.append(rows((chosen, Outcomes(status, end_s, paths, metrics, deviation_hz)), error <= 1))
            return error

        for level in range(finest + 1):
            for count in np.unique(instants[due == level]).tolist():
                chosen = np.flatnonzero((due == level) & (instants == count))
                found = self.on_ladder(level, count, rows(members.load_steps, chosen))
                error = keep(chosen, min(level, ADAPTIVE - 1), found)
                # Halving the steps quarters the error.
                due[chosen] = np.minimum(level + np.ceil(np.log(np.maximum(error, 1)) / math.log(4)), finest + 1)
        left = due > finest
        if len(chosen := np.flatnonzero(varied)):
            chosen = chosen[_alike_together(rows(members, chosen))]
            left[chosen] = ~(keep(chosen, 0, self.varied(*rows((members, own), chosen))) <= 1)
        if len(chosen := np.flatnonzero(left & ~varied)):
            chosen = chosen[_alike_together(rows(members, chosen))]
            outcomes = self.adaptive(rows((members, own), chosen))
            left[chosen] = (outcomes.status == Status.TOO_MANY_STEPS) & (self.adaptive is not self.stragglers)
            done.append(rows((chosen, outcomes), ~left[chosen]))
        if len(chosen := np.flatnonzero(left)):
            done.append((chosen, self.stragglers(rows((members, own), chosen))))
        order, outcomes = join(done)
        return rows(outcomes, np.argsort(order))

    def on_ladder(self, level: int, instants: int, steps: LoadSteps) -> Found:
        return self._on_ladder(level, instants)(standardised(Events(steps), (), _LEAST_ROWS).load_steps)

    def varied(self, members: Events, own: ClosedLoop | None) -> Found:
        """`own` is the members' loops, `stacked`."""
        kinds = ["load_steps", "generator_trips"] + ["link_switchings"] * bool(
            self.loop.units and self.loop.units.links
        )
        return self._varied(blocks_for(members, self.until_s))((standardised(members, kinds, _LEAST_ROWS), own))

    def _ladder_program(self, level: int, instants: int) -> Sharded:
        shared = (self._schedule(level), self.band_hz, instants, self.times_s)
        return Sharded(_on_ladder, shared, self.devices, _width(self.loop, level), self.width)

    def _varied_program(self, blocks: int) -> Sharded:
        shared = (self.loop, np.asarray(self.until_s, float), self.band_hz, blocks, self.times_s)
        return Sharded(_varied, shared, self.devices, varied_width(self.loop), self.width)


def stacked(loops: Sequence[ClosedLoop] | None) -> ClosedLoop | None:
    """The arrays of these loops, with a leading axis."""
    if not loops:
        return None
    first, tree = jax.tree.flatten(loops[0])
    columns = zip(first, zip(*map(jax.tree.leaves, loops), strict=True), strict=True)
    return jax.tree.unflatten(tree, [np.array(column) if eqx.is_array(leaf) else None for leaf, column in columns])


def finest_refinement(loop: ClosedLoop) -> int:
    """On a detailed grid even steps of an eighth cost less than compiling the adaptive path."""
    return 3 if is_detailed(loop.devices) else 2


def _padding(loop: ClosedLoop) -> int:
    """On a detailed grid all levels share one compilation: that is slow, and the padding costs little beside a step."""
    return finest_refinement(loop) if is_detailed(loop.devices) else 0


def is_detailed(devices: Devices) -> bool:
    """Whether it has many models, and many units."""
    return len(devices.groups) > 3 and len(devices.rating) > 40


def _width(loop: ClosedLoop, level: int) -> int:
    """Members in a batch: enough to fill the vector units, few enough to stay in the cache. Few need refining."""
    buses = loop.network.topology.buses
    if level == 0 and buses <= 300 and not is_detailed(loop.devices):
        return 64 if buses <= 100 else 32
    return 16 if buses <= 3000 else 8


def varied_width(loop: ClosedLoop) -> int:
    """Each member has its own factors to keep in the cache."""
    return 16 if loop.network.topology.buses <= 100 else 8


def _adaptive_width(loop: ClosedLoop) -> int:
    """A batch waits for its slowest member, and each member has its own factors to keep in the cache."""
    return 32 if loop.network.topology.buses <= 100 else 16 if loop.network.topology.buses <= 1000 else 8


def _alike_together(members: Events) -> Int[np.ndarray, " member"]:
    """An order by the place of the outage or fault, since members with one place need about as many steps."""
    places = [
        np.where(np.isfinite(kind.time_s), column, -1).T
        for kind in members.tables.values()
        for column in kind
        if np.issubdtype(column.dtype, np.integer)
    ]
    return np.lexsort(np.concatenate(places))


def _patience(loop: ClosedLoop, until_s: float, tolerance: float) -> int:
    """The steps after which a member stops holding up its batch, and is run again among the stragglers.

    A larger grid has more regulators that meet their limits, and each meeting costs steps.
    """
    steps = (96 + 3 * math.ceil(until_s)) * (1 if loop.network.topology.buses <= 100 else 2)
    return round(steps * max(1, ADAPTIVE_TOLERANCE / tolerance) ** 0.25)


def _on_ladder(shared: tuple[StepSchedule, Array, int, Array], steps: LoadSteps) -> tuple:
    ladder, band_hz, instants, times_s = shared
    run = simulate_batch(ladder, steps, band_hz, instants)
    return run.metrics, jax.vmap(_deviation, (0, None))(run.response, times_s), run.error


def _varied(shared: tuple[ClosedLoop, Array, Array, int, Array], batch: tuple[Events, Any]) -> tuple:
    (loop, until_s, band_hz, blocks, times_s), (members, own) = shared, batch
    run = simulate_varied(loop, own, members, until_s, band_hz, blocks)
    return run.metrics, jax.vmap(_deviation, (0, None))(run.response, times_s), run.error


def _adaptive(
    shared: tuple[ClosedLoop, float, Any, Any, Solver, Array, int | None], batch: tuple[Events, Any]
) -> Outcomes:
    common, until_s, band_hz, tolerance, solver, times_s, max_steps = shared

    def one(member: tuple[Events, ClosedLoop | None]) -> Outcomes:
        events, own = member
        loop = common if own is None else eqx.combine(own, common)
        run = simulate(loop, events, until_s, band_hz=band_hz, tolerance=tolerance, solver=solver, max_steps=max_steps)
        return Outcomes._make((run.status, run.end_s, ADAPTIVE, run.metrics, _deviation(run.response, times_s)))

    return each(one, batch)


def _one_by_one(shared: tuple, batch: tuple[Events, Any]) -> Outcomes:
    count = len(jax.tree.leaves(batch)[0])
    return join([eqx.filter_jit(_adaptive)(shared, rows(batch, [member])) for member in range(count)])


def _deviation(response: Response, times_s: Array) -> Array:
    return response.deviation_hz.at_time(times_s)
