"""The linearised loop, cut where the controller's messages leave and arrive.

L(jω) is the response of the signal sent to a change in the signal received, and ℓ is one of its eigenvalues.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Complex
from scipy import sparse

from ofcjax.analysis.derivative import LinearFigure
from ofcjax.analysis.eigen import shifter
from ofcjax.analysis.linear import Linearisation, Point, flatten, linearise, start_point
from ofcjax.analysis.neutral import moving
from ofcjax.control.delay import INPUT_GAIN, PENDING_GAIN, Transit
from ofcjax.system.loop import ClosedLoop


def sends_messages(loop: ClosedLoop) -> bool:
    """Whether the controller has a field `delay_s`, and passes some signal through `delayed` with it."""
    fields = dataclasses.fields(loop.controller) if loop.controller is not None else ()
    if not any(field.name == "delay_s" and not field.metadata.get("static") for field in fields):
        return False
    return bool(_transits(start_point(_with_unit_delay(loop)).equations.rest.controller))


class MessageLoop:
    """The linearisation about an equilibrium, cut where the messages leave and arrive."""

    def __init__(self, point: Point) -> None:
        self.linear = linear = linearise(_delayed_point(point))
        transits = _transits(linear.point.positions.controller)
        self.pending, prompt = flatten([transit.pending for transit in transits]), np.ones(len(linear.mass))
        prompt[flatten(transits)] = 0
        # With no delay, nothing is ever pending.
        self.undelayed: Linearisation = linear._replace(jacobian=sparse.diags_array(prompt) @ linear.jacobian)
        self.kept = kept = moving(self.undelayed)
        inner, leaving = linear.jacobian[kept], linear.jacobian[self.pending] / INPUT_GAIN
        self.factors = shifter(inner[:, kept], linear.mass[kept])
        self.arriving, self.sent = inner[:, self.pending].toarray().astype(complex), leaving[:, kept].toarray()
        # What is sent may depend at once on what arrives, as when a unit passes a message on.
        self.relayed = leaving[:, self.pending].toarray() + PENDING_GAIN / INPUT_GAIN * np.eye(len(self.pending))

    @property
    def highest_speed(self) -> float:
        """Far above the modes of the grid L tends to sent·arriving/jω, so beyond this it is too small to matter."""
        return max(100, 4 * float(np.linalg.norm(self.sent @ self.arriving, 2)))

    def response(self, speed: float) -> Complex[np.ndarray, "signal signal"]:
        """L(jω)."""
        return self.sent @ self.factors(1j * speed).solve(self.arriving) - self.relayed

    def eigenvalue(self, speed: float, near: complex) -> tuple[complex, complex, LinearFigure]:
        """The ℓ nearest to a guess; dℓ/dω; and Re ℓ as a figure, whose vectors give dℓ = left·dJ·right."""
        factors, kept = self.factors(1j * speed), self.kept
        states = factors.solve(self.arriving)
        values, lefts, rights = scipy.linalg.eig(self.sent @ states - self.relayed, left=True)
        k = np.argmin(abs(values - near))
        received, sent = rights[:, k], lefts[:, k].conj() / np.vdot(lefts[:, k], rights[:, k])
        left, right = np.zeros((2, len(kept)), complex)
        left[kept], left[self.pending] = factors.solve(sent @ self.sent, "T"), -sent / INPUT_GAIN
        right[kept], right[self.pending] = -states @ received, received
        per_speed = -1j * (left * self.linear.mass * right)[kept].sum()
        return values[k], per_speed, LinearFigure(values[k].real, 1j * speed, self.linear.point, left, right)


def _with_unit_delay(loop: ClosedLoop) -> ClosedLoop:
    one = jax.device_put(np.ones((), loop.point.voltage.dtype))
    return eqx.tree_at(lambda loop: loop.controller.delay_s, loop, one, is_leaf=_is_none)


def _delayed_point(point: Point) -> Point:
    """The same equilibrium with a delay of 1 s, whose states show where the messages leave and arrive."""
    equations, state = start_point(_with_unit_delay(point.equations.loop)).equations, point.state
    states = jax.tree.map(
        lambda old, new: new if old is None else old, state.controller, equations.rest.controller, is_leaf=_is_none
    )
    return Point(equations, point.conditions, flatten(state._replace(controller=states)))  # type: ignore[arg-type]


def _transits(state: Any) -> list[Transit]:
    return [node for node in jax.tree.leaves(state, _is_transit) if _is_transit(node)]


def _is_transit(node: Any) -> bool:
    return isinstance(node, Transit)


def _is_none(node: Any) -> bool:
    return node is None
