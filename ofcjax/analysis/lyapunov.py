"""The paper's Lyapunov function W, along any trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.analysis.linear import Point
from ofcjax.analysis.potential import paper_machines, potential
from ofcjax.control import Centralized, PrimalDual
from ofcjax.devices.fleet import select
from ofcjax.devices.third_order import Droop, PassiveExciter
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.indexing import take
from ofcjax.system.equations import State

Series = Float[Array, "*time"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Lyapunov(NamedTuple):
    quadratic: Series  # W_k: the rotors' kinetic energy and the controller's distance from its optimum
    potential: Series  # W_p
    governors: Series  # ΣS_ω, of the uncontrolled units
    exciters: Series  # ΣS_E/(T'd0·(xd − x'd))

    @property
    def total(self) -> Series:
        return self.quadratic + self.potential + self.governors + self.exciters


def lyapunov(about: Point, states: State) -> Lyapunov:
    """W about an equilibrium, at `states` with a leading axis of time, such as `run.trajectory.states`.

    It needs the paper's machines, governors and exciters, and one of its two controllers. It is certain to fall only
    where `check` finds that the first stability theorem applies.
    """
    loop = about.equations.loop
    regulators = [group.model for group in loop.devices.regulators]
    machine = paper_machines(loop)
    if machine is None or not all(isinstance(model, Droop | PassiveExciter) for model in regulators):
        raise ValueError("W is defined for the paper's third-order machines, with its governors and exciters")
    if (np.asarray(machine.xd) <= np.asarray(machine.xd_transient)).any():
        raise ValueError("W is defined for machines with xd above x'd")
    if not isinstance(loop.controller, PrimalDual | Centralized):
        raise ValueError("W is defined for primal-dual and centralized control")
    if loop.limited_flows:
        raise ValueError("W is not defined under limits on flows, which go beyond the paper")
    return _along(about, states)


@jit
def _along(about: Point, states: State) -> Lyapunov:
    return jax.lax.map(lambda state: _parts(about, state), states, batch_size=64)


def _parts(about: Point, state: State) -> Lyapunov:
    equations, devices = about.equations, about.equations.loop.devices
    machine, step = paper_machines(equations.loop), equations.pack(state) - about.y
    assert machine is not None
    away, rating = equations.unpack(step), about.conditions.online * devices.rating
    kinetic = rating @ (machine.h_s / equations.loop.nominal_speed * away.devices.machines[0].speed ** 2)
    field_weight = rating / (machine.td0_transient_s * (machine.xd - machine.xd_transient))
    pairs = list(zip(devices.regulators, away.devices.regulators, strict=True))
    governors = [_stored(x.power, g.model.gain, select(rating, g)) for g, x in pairs if isinstance(g.model, Droop)]
    exciters = [
        _stored(x.field_voltage, g.model.k_e, select(field_weight, g))
        for g, x in pairs
        if isinstance(g.model, PassiveExciter)
    ]
    zero = jnp.zeros(())
    return Lyapunov(kinetic + _control(about, away), _potential(about, step), sum(governors, zero), sum(exciters, zero))


def _control(about: Point, away: State) -> Array:
    loop, own = about.equations.loop, away.controller
    gains, online = loop.controller, take(about.conditions.online, loop.controlled)
    assert isinstance(gains, PrimalDual | Centralized)
    pairs = (away.power, gains.k_p), (own.gamma_minus, gains.k_gamma), (own.gamma_plus, gains.k_gamma)
    shared = sum(_stored(distance, gain, online) for distance, gain in pairs)
    if isinstance(gains, Centralized):
        return shared + _stored(own.mu, gains.k_mu, 1.0)
    return shared + _stored(own.mu, gains.k_mu, online) + _stored(own.z, gains.k_z, about.conditions.link_up)


def _potential(about: Point, step: Vector) -> Array:
    """W̃p(y* + step) − W̃p(y*) − step·∇W̃p(y*), as an integral of slopes: the difference would be lost to rounding."""

    def slope(share: Array) -> Array:
        return jax.jvp(lambda y: potential(about, y), (about.y + share * step,), (step,))[1]

    slopes = jax.vmap(slope)(jnp.append(0.0, (_NODES + 1) / 2))
    return (slopes[1:] - slopes[0]) @ _WEIGHTS / 2


def _stored(distance: Array, gain: Array, weight: Array | float) -> Array:
    """Σ weight·distance²/(2·gain). With no gain, a state does not move and stores nothing."""
    return jnp.sum(weight * distance**2 / (2 * jnp.where(gain > 0, gain, jnp.inf)))
