"""The one rule by which a member gets its stepper. It looks at the member and its grid, and at no other member."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ofcjax.analysis.linear import Point
from ofcjax.analysis.modes import growing_eigenvalue
from ofcjax.config.run import BAND_HZ, TOLERANCE, Solver
from ofcjax.engine.accuracy import FOR_METRICS, FOR_MILEAGE, FOR_SAMPLES, FOR_TRAJECTORY
from ofcjax.engine.adaptive_steps import KvaernoSteps, RodasSteps
from ofcjax.engine.driver import BLOCK, Stepper
from ofcjax.engine.own_steps import OwnSteps
from ofcjax.engine.run import Status
from ofcjax.engine.shared_steps import SHORTEST_SEGMENT_S, blocks_on_ladder, on_ladder
from ofcjax.engine.signals import Watch
from ofcjax.solvers.radau import INVERTED_UP_TO
from ofcjax.solvers.wiring import is_constant
from ofcjax.system.events import FAULTS, Events, rounded_up
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.member import apart, count_of

# A member's path is one of these, or a lower number: the level of the ladder that it shares.
OWN, RODAS, KVAERNO = 7, 8, 9
FINEST = 2  # level of the ladder. A member that needs a finer one is better off with its own steps.

_MOST_INSTANTS = 8  # on the ladder, which starts again at each
_TURN_RAD, _LEAST_LONGEST_S = 0.7, 0.02  # how far a growing mode may move in one step; and a floor on that step
_TIGHTEST_FOR_OWN = 1e-5  # below this tolerance a method of higher order is faster

Paths = Int[np.ndarray, " member"]


class Settings(NamedTuple):
    """What is asked of a run."""

    until_s: Any
    band_hz: Any = BAND_HZ
    tolerance: Any = TOLERANCE
    solver: Solver = "auto"
    times_s: Any = np.zeros(0)  # of the trajectory's samples
    alone: bool = False  # a single run, of which more than the metrics must be right
    refinement: int = 0  # each level quarters the error of a fast path
    max_steps: int | None = None
    longest_s: Any = np.float64(np.inf)  # of an adaptive solver's steps


def guarded(loop: ClosedLoop, settings: Settings) -> Settings:
    """Those for members. From an unstable start, long steps would damp the growth for as long as it is small."""
    if not all(map(is_constant, jax.tree.leaves(loop))):
        return settings
    with jax.core.eval_context():
        if (eigenvalue := growing_eigenvalue(loop)) is None:
            return settings
    solver = "adaptive" if settings.solver == "auto" else settings.solver
    return settings._replace(solver=solver, longest_s=np.float64(max(_TURN_RAD / abs(eigenvalue), _LEAST_LONGEST_S)))


def path_alone(settings: Settings) -> int:
    """For a run that shares nothing. `max_steps` counts the steps of an adaptive solver."""
    if settings.solver == "kvaerno5":
        return KVAERNO
    tight = not is_constant(settings.tolerance) or settings.tolerance < _TIGHTEST_FOR_OWN
    return RODAS if settings.solver == "adaptive" or tight or settings.max_steps else OWN


def first_paths(loop: ClosedLoop, members: Events, settings: Settings) -> Paths:
    """A member shares the ladder if it has the study's grid and only a few load steps, with time after each."""
    (events, variation), paths = apart(members), np.full(count_of(members), path_alone(settings))
    usual = path_alone(settings) == OWN and settings.tolerance >= TOLERANCE
    if not (usual and _suits_ladder(loop) and events.load_steps and not variation):
        return paths
    if not all(map(is_constant, events.instants)):
        fits = len(events.tables) == 1 and events.load_steps.time_s.shape[-1] <= _MOST_INSTANTS
        return np.where(fits, settings.refinement, paths)
    others = [np.less(rows.time_s, settings.until_s) for name, rows in events.tables.items() if name != "load_steps"]
    gaps_s = _gaps_s(events, settings.until_s)
    brief = (gaps_s > 0) & (gaps_s < SHORTEST_SEGMENT_S)
    unfit = np.hstack([*others, brief]).any(axis=1) | (np.count_nonzero(gaps_s, axis=1) > _MOST_INSTANTS)
    return np.where(unfit, paths, settings.refinement)


def next_paths(paths: Paths, status: Int[np.ndarray, " member"], error: Float[np.ndarray, " member"]) -> Paths:
    """Where each member goes next; to the same path if its result stands."""
    level = paths + np.ceil(np.log(np.nan_to_num(error, nan=np.inf).clip(1.01, 1e9)) / math.log(4)).astype(int)
    again = np.isin(status, (Status.INACCURATE, Status.TOO_MANY_STEPS)) & (paths <= OWN)
    return np.where(again, np.where(paths == OWN, RODAS, np.where(level <= FINEST, level, OWN)), paths)


def stepper_for(path: Any, start: Point, watch: Watch, settings: Settings, device: str = "cpu") -> Stepper:
    tolerance = np.float64(settings.tolerance) if is_constant(settings.tolerance) else settings.tolerance
    if not is_constant(path) or path < OWN:
        return on_ladder(start, watch, tolerance, path, device)
    if path == OWN:
        care = FOR_SAMPLES if len(settings.times_s) else FOR_MILEAGE if watch.sizes.power_mw else FOR_METRICS
        care = FOR_TRAJECTORY if settings.alone else care
        return OwnSteps(
            watch, tolerance / 4**settings.refinement, care, inverted=len(start.y) <= INVERTED_UP_TO[device]
        )
    most_steps = np.int32(min(settings.max_steps or 2**30, 2**30))
    return (RodasSteps if path == RODAS else KvaernoSteps)(watch, tolerance, most_steps, settings.longest_s)


def room_for(path: int, loop: ClosedLoop, events: Events, settings: Settings, ample: bool = False) -> int:
    """The blocks that a run may take. In a traced program they cost memory, so there they are not `ample`."""
    until_s, knots, instants = (
        float(settings.until_s),
        events.knots,
        _most_instants(events, settings.until_s) + settings.alone,
    )
    if relays := loop.armed:  # a stage acts at a few times, or at most once for each timer
        instants += 3 * len(relays.reserves)
        instants += len(relays.timers) if ample else min(len(relays.timers), 16 * len(relays.share))
    if path < OWN:
        return max(instants, 1) * rounded_up(blocks_on_ladder(until_s, path), 16)
    if path > OWN or ample:
        steps = settings.max_steps or 2048 + 100 * math.ceil(until_s) + 10 * knots + 64 * instants
        return math.ceil((4 if ample else 1.5) * steps / BLOCK) + instants
    faults = sum(rows.time_s.shape[-1] for name, rows in events.tables.items() if name in FAULTS)
    blocks = 24 + until_s * (1.5 if knots else 0.5) + 8 * instants + 64 * min(faults, instants) + knots / 2
    return rounded_up(blocks * 2**settings.refinement * (8 if settings.alone else 1), 64)


def least_room_on_ladder(level: int, events: Events, until_s: float) -> int:
    """For so many members that idle blocks cost more than a new program for each length of run."""
    return max(_most_instants(events, until_s), 1) * blocks_on_ladder(until_s, level)


def _suits_ladder(loop: ClosedLoop) -> bool:
    """On a large grid with a DYR file's regulators, one always meets a limit, where the start's Jacobian fails.

    And the power of a grid-forming converter under control moves faster than the ladder's first steps can follow.
    Nor can members keep in step when relays act, or batteries run out, in each at its own time.
    """
    devices = loop.devices
    detailed = devices.limited and (loop.network.topology.buses > 100 or len(devices.rating) > 20)
    return (
        not detailed
        and not (loop.armed or loop.batteries)
        and not (devices.synchronous & ~devices.rotor)[list(loop.controlled)].any()
    )


def _gaps_s(events: Events, until_s: float) -> Float[np.ndarray, "*member instant"]:
    """From each instant at which something happens to the next, or to the end."""
    return np.diff(np.sort(np.minimum(np.concatenate(events.instants, axis=-1), until_s)), append=until_s)


def _most_instants(events: Events, until_s: float) -> int:
    if events.tables and all(map(is_constant, events.instants)):
        return int(np.count_nonzero(_gaps_s(events, until_s), axis=-1).max())
    return sum(times.shape[-1] for times in events.instants)
