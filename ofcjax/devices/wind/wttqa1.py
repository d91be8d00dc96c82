"""WTTQA1: a PI loop sets the generator's torque, to hold either the plant's order or the speed that suits the power."""

from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractRegulator, Need, Values
from ofcjax.devices.blocks import clamped_pi, held, lag, outside, ramp, turbine_size
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.wind.wtdta1 import shaft_speed

POINTS = range(1, 5)


class State(NamedTuple):
    sensed_power: Values
    slip_reference: Values
    torque_integral: Values


class WTTQA1(AbstractRegulator):
    """Torque control of a wind turbine.

    It stands between REPCA1 and REECA1, and its curve sets the starting speed, which is otherwise 1 p.u. Its integral
    freezes outside REECA1's VDIP to VUP. With TFLAG = 0 it follows the speed, so the plant's order and a secondary
    controller act only through the pitch.
    """

    kind: ClassVar[str] = "torque control"
    reads: ClassVar[tuple[str, ...]] = (
        *("electrical_power", "active_order", "generator_slip", "base_mva"),
        *("voltage", "dip_below", "dip_above"),
    )
    gives: ClassVar[tuple[str, ...]] = ("order_change", "slip_reference")

    tflag: Values = flag("1 controls the power, and 0 the speed")
    kpp: Values = per_unit("proportional gain", at_least=0)
    kip: Values = quantity("1/s", "integral gain", at_least=0)
    tp: Values = seconds("lag of the power sensor")
    twref: Values = seconds("lag of the speed's reference")
    temax: Values = per_unit("greatest torque", at_least="temin")
    temin: Values = per_unit("least torque")
    p1: Values = per_unit("first power on the curve of the speed's reference")
    spd1: Values = per_unit("speed at P1", above=0)
    p2: Values = per_unit("second power", at_least="p1")
    spd2: Values = per_unit("speed at P2", above=0)
    p3: Values = per_unit("third power", at_least="p2")
    spd3: Values = per_unit("speed at P3", above=0)
    p4: Values = per_unit("fourth power", at_least="p3")
    spd4: Values = per_unit("speed at P4", above=0)
    trate: Values = quantity("MW", "the turbines' rating, which is the base of its values; 0 for MBASE", at_least=0)

    def _slip_for(self, power: Values) -> Values:
        points = [(getattr(self, f"p{k}"), getattr(self, f"spd{k}")) for k in POINTS]
        return self.spd1 - 1 + sum((w1 - w0) * ramp(power, p0, p1) for (p0, w0), (p1, w1) in pairwise(points))

    def asks(self, rest: Signals) -> dict[str, Values]:
        slip = self._slip_for(rest.electrical_power / turbine_size(self.trate, rest.base_mva))
        return dict.fromkeys(("generator_slip", "turbine_slip", "slip_reference"), slip)

    def start(self, rest: Signals) -> State:
        size = turbine_size(self.trate, rest.base_mva)
        torque = rest.active_order / size / shaft_speed(rest.generator_slip)
        return State(rest.electrical_power / size, rest.slip_reference, torque)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(self.start(rest).torque_integral, "TEMIN", self.temin, "TEMAX", self.temax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[tuple[Values, Values], State]:
        size, speed = turbine_size(self.trate, rest.base_mva), shaft_speed(now.generator_slip)
        power, power_rate = lag(state.sensed_power, now.electrical_power / size, self.tp)
        reference, reference_rate = lag(state.slip_reference, self._slip_for(power), self.twref)
        wanted = (rest.electrical_power + now.active_order - rest.active_order) / size
        error = jnp.where(self.tflag == 1, (wanted - power) / speed, now.generator_slip - reference)
        torque, torque_rate = clamped_pi(state.torque_integral, error, self.kpp, self.kip, self.temin, self.temax)
        running = 1 - outside(now.voltage, rest.dip_below, rest.dip_above)
        rates = State(power_rate, reference_rate, running * torque_rate)
        return (size * torque * speed - now.active_order, reference), rates

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(torque_integral=held(state.torque_integral, self.kip, self.temin, self.temax))
