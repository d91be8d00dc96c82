"""Conditions C1 and C2, tested on the frequency response of each governor and exciter about an equilibrium.

A linear system G is strictly output passive when Re(1/G(jω)) is positive at every frequency; the least value is its
passivity index. The paper's regulators are linear, so for them the test is exact. For others it is a necessary one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.analysis.finding import Finding, tested
from ofcjax.analysis.linear import Point
from ofcjax.analysis.names import listed
from ofcjax.devices.base import State
from ofcjax.devices.group import Group
from ofcjax.devices.signals import Signals
from ofcjax.solvers.compiled import jit

_FREQUENCIES = np.geomspace(1e-3, 1e3, 61)  # rad/s


class _Response(NamedTuple):
    """Of one group. The rows are the rates and then the output; the columns the states, the input and the voltage."""

    matrices: Float[Array, "device row column"]

    def index(self) -> Float[np.ndarray, " device"]:  # type: ignore[override]
        """Infinite for a regulator whose output does not move."""
        m = np.asarray(self.matrices)
        a, b, c, d = m[:, :-1, :-2], m[:, :-1, -2:-1], m[:, -1:, :-2], m[:, -1, -2]
        resolvent = 1j * _FREQUENCIES[:, None, None, None] * np.eye(a.shape[1]) - a
        gain = (c @ np.linalg.solve(resolvent, b))[..., 0, 0] + d
        return np.divide(gain.real, abs(gain) ** 2, out=np.full(gain.shape, np.inf), where=gain != 0).min(axis=0)

    def reads_voltage(self) -> np.ndarray:
        return np.count_nonzero(np.asarray(self.matrices)[:, :, -1], axis=1) > 0


def passive_regulators(point: Point, names: list[str]) -> tuple[Finding, Finding]:
    """C1 for the governors of the uncontrolled units, and C2 for all the exciters. `names` are the machines'."""
    loop, online = point.equations.loop, np.asarray(point.conditions.online) > 0
    uncontrolled = online & ~np.isin(np.arange(len(online)), loop.controlled)
    governors, exciters = _responses(point)
    return (
        _finding("C1", "governor", "−ω to P", loop.devices.of_kind("governor"), governors, uncontrolled, names),
        _finding("C2", "exciter", "−Eq to Ef", loop.devices.of_kind("exciter"), exciters, online, names),
    )


def _finding(
    name: str,
    kind: str,
    path: str,
    groups: tuple[Group, ...],
    responses: list[_Response],
    counted: np.ndarray,
    names: list[str],
) -> Finding:
    index, reads_voltage = np.full(len(names), np.inf), np.zeros(len(names), bool)
    for group, response in zip(groups, responses, strict=True):
        index[list(group.members)], reads_voltage[list(group.members)] = response.index(), response.reads_voltage()
    least = float(index[counted].min(initial=np.inf))
    if failing := np.array(names)[counted & reads_voltage].tolist():
        message = f"the {kind}s of {listed(failing)} also act on the terminal voltage"
    elif failing := np.array(names)[counted & (index <= 0)].tolist():
        message = f"the {kind}s of {listed(failing)} are not passive from {path} (least index {least:.3g})"
    else:
        message = f"every {kind} is passive from {path}" + f" (least index {least:.3g})" * (least < np.inf)
    return tested(name, not failing, message, least_index=least, failing=failing)


@jit
def _responses(point: Point) -> tuple[list[_Response], list[_Response]]:
    equations, state = point.equations, point.equations.unpack(point.y)
    loop, signals = equations.loop, equations.signals(state, point.conditions)
    parts = list(zip(loop.devices.groups, state.devices.groups, equations.rest_signals.groups, strict=True))

    def respond(kind: str, **inputs: float) -> list[_Response]:
        return [_response(g, own, signals.seen_by(g), rest, inputs) for g, own, rest in parts if g.model.kind == kind]

    speeds = {"speed": -1, "speed_pu": -1 / loop.nominal_speed}
    speeds |= {f"governed_{name}": scale for name, scale in speeds.items()}  # as beyond any deadband
    return respond("governor", **speeds), respond("exciter", field_current=-1)


def _response(group: Group, state: State, now: Signals, rest: Signals, inputs: dict[str, float]) -> _Response:
    """The devices of a group are independent, so one derivative serves them all."""

    def moved(change: Float[Array, " column"]) -> Float[Array, "device row"]:
        own = type(state)(*(value + change[k] for k, value in enumerate(state)))
        changes = {name: scale * change[-2] for name, scale in inputs.items()} | {"voltage": change[-1]}
        output, rates = group.model.diagram(
            own, Signals({name: now[name] + changes.get(name, 0) for name in now}), rest
        )
        return jnp.stack([*rates, output], axis=1)

    return _Response(jax.jacfwd(moved)(jnp.zeros(len(state) + 2)))
