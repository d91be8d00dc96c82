"""What each event leaves the controlled units to do, worked out without a simulation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.analysis.names import link_names, listed, machine_names
from ofcjax.grid.case import Case
from ofcjax.solvers.compiled import jit
from ofcjax.system.conditions import conditions_at
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop


class Stage(NamedTuple):
    """The time from one event to the next."""

    time_s: float  # of the event; negative for the start
    when: str  # "at the start", or for example "after G32 trips at 10 s"
    online: Bool[np.ndarray, " unit"]
    link_up: Bool[np.ndarray, " link"]
    needed: float  # the power that the units must give for nominal frequency, with voltages as at the start


def stages(loop: ClosedLoop, events: Events, until_s: float, case: Case) -> list[Stage]:
    """The start, and then one stage for each instant at which something happens."""
    times = np.unique(np.concatenate([[-1.0], *events.instants]))
    times = times[times < until_s]
    online, link_up, needed = jax.device_get(_duties(loop, events, times))
    return [
        Stage(float(time_s), _when(loop, events, time_s, case), online[k] > 0, link_up[k] > 0, float(needed[k]))
        for k, time_s in enumerate(times)
    ]


@jit
def _duties(loop: ClosedLoop, events: Events, times: Float[np.ndarray, " stage"]) -> tuple[Array, Array, Array]:
    if (faults := events.line_faults) is not None:  # what lasts of a fault is its open line
        events = dataclasses.replace(events, line_faults=faults._replace(time_s=faults.clear_s))
    point, network, controlled = loop.point, loop.network, np.array(loop.controlled, int)
    machine_bus = network.topology.machine_bus

    def duty(time_s: Array) -> tuple[Array, Array, Array]:
        conditions = conditions_at(loop, events, time_s)
        online, island = conditions.online[controlled], conditions.island
        served = jnp.zeros_like(point.voltage).at[island[machine_bus[controlled]]].max(online)[island]
        current = network.currents(conditions.admittance, point.voltage, point.angle)[0]
        drawn = point.voltage * (conditions.active_load.drawn(point.voltage) + current)
        others = (conditions.online * point.active_power).at[controlled].set(0)
        return online, conditions.link_up, served @ drawn - served[machine_bus] @ others

    return jax.lax.map(duty, times)


def _when(loop: ClosedLoop, events: Events, time_s: float, case: Case) -> str:
    if time_s < 0:
        return "at the start"

    def now(rows: Any) -> np.ndarray:
        return np.zeros(0, int) if rows is None else np.flatnonzero(np.asarray(rows.time_s) == time_s)

    trips, links = jax.device_get((events.generator_trips, events.link_switchings))
    causes = [f"{machine_names(case)[trips.machine[row]]} trips" for row in now(trips)]
    causes += [f"link {link_names(loop, case)[links[1][row]]} is lost" for row in now(links) if not links.closed[row]]
    causes += ["the load changes"] * bool(len(now(events.load_steps)))
    return f"after {listed(causes) or 'the event'} at {time_s:g} s"
