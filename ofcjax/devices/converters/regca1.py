"""REGCA1: a source of current that follows its commands, within limits that depend on the voltage."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Stator, Terminal, Values
from ofcjax.devices.blocks import INSTANT_S, clip, lag, nonzero, ramp
from ofcjax.devices.converters.parts import AbstractConverter, injecting
from ofcjax.devices.meter import LOCK_PU, tracking
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.trig import sincos

_RELEASE = 1e3  # p.u. of current for each of voltage: how steeply the low-voltage limit goes away above BRKPT


class State(NamedTuple):
    angle: Values  # it trails that of the bus
    speed: Values
    active_current: Values
    reactive_current: Values  # positive where it raises the voltage
    sensed_voltage: Values


class REGCA1(AbstractConverter):
    """Grid-following converter.

    Below 0.4 p.u., it places its current by the last angle that it saw, and below 0.2 p.u. by that alone. A current
    placed by the bus's own angle would have no solution behind a short circuit. A rate limit of 0 is no limit.
    """

    reads: ClassVar[tuple[str, ...]] = ("voltage", "active_command", "reactive_command")
    synchronous: ClassVar[bool] = False

    lvplsw: Values = flag("1 limits the active current at low voltage")
    tg: Values = seconds("lag of the currents")
    rrpwr: Values = quantity("p.u./s", "fastest rise of the active current; 0 for no limit", at_least=0)
    brkpt: Values = per_unit("voltage below which the active current is limited", at_least="zerox")
    zerox: Values = per_unit("voltage at which that limit is 0")
    lvpl1: Values = per_unit("that limit at BRKPT", at_least=0)
    volim: Values = per_unit("voltage above which reactive current is drawn")
    lvpnt1: Values = per_unit("voltage below which the active current fades", at_least="lvpnt0")
    lvpnt0: Values = per_unit("voltage at which it has faded away")
    iolim: Values = per_unit("least reactive current", at_most=0)
    tfltr: Values = seconds("lag of the voltage sensor")
    khv: Values = per_unit("reactive current for each p.u. above VOLIM", at_least=0)
    iqrmax: Values = quantity("p.u./s", "fastest rise of a reactive current that starts positive; 0 for no limit")
    iqrmin: Values = quantity("p.u./s", "fastest fall of one that starts negative; 0 for no limit")
    accel: Values = quantity("", "a setting of PSS/E's solver; unused")

    @property  # type: ignore[misc]
    def h_s(self) -> Values:  # type: ignore[override]
        return jnp.zeros_like(self.tg)

    def _shed(self, voltage: Values) -> Values:
        return self.khv * clip(voltage - self.volim, 0.0, jnp.inf)

    def _most_active(self, voltage: Values) -> Values:
        limit = self.lvpl1 * ramp(voltage, self.zerox, self.brkpt) + _RELEASE * clip(voltage - self.brkpt, 0.0, jnp.inf)
        return jnp.where(self.lvplsw == 1, limit, _RELEASE)

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        voltage = terminal.voltage
        active = p / voltage / nonzero(ramp(voltage, self.lvpnt0, self.lvpnt1), 1.0)
        reactive = q / voltage + self._shed(voltage)
        state = State(terminal.angle, jnp.zeros_like(p), active, reactive, voltage)
        return state, {"active_command": active, "reactive_command": reactive}

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        most = self._most_active(rest.voltage)
        return (
            Need(rest.voltage, "LVPNT0", self.lvpnt0, "", jnp.inf),
            Need(jnp.abs(rest.active_command), "", 0.0, "the limit that LVPL1 sets", most),
            Need(rest.reactive_command - self._shed(rest.voltage), "IOLIM", self.iolim, "", jnp.inf),
        )

    def stator(self, state: State, terminal: Terminal) -> Stator:
        voltage = jnp.abs(terminal.voltage)
        active = state.active_current * ramp(voltage, self.lvpnt0, self.lvpnt1)
        reactive = clip(state.reactive_current - self._shed(voltage), self.iolim, jnp.inf)
        # Behind a short circuit, no angle of the bus agrees with a current that is placed by that same angle. So at
        # low voltage the current is placed by the angle that the converter last saw.
        locked, (sine, cosine) = ramp(voltage, *LOCK_PU), sincos(state.angle - terminal.angle)
        along, across = jnp.where(terminal.voltage < 0, -locked, locked) + (1 - locked) * cosine, (1 - locked) * sine
        return injecting(along * active + across * reactive, along * reactive - across * active, terminal)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tfltr)
        active, most, rise = state.active_current, self._most_active(sensed), _unless_zero(self.rrpwr)
        active_rate = (now.active_command - active) / nonzero(self.tg)
        active_rate = clip(active_rate, jnp.where(active < 0, -rise, -jnp.inf), jnp.where(active >= 0, rise, jnp.inf))
        reactive_rate = clip(
            (now.reactive_command - state.reactive_current) / nonzero(self.tg),
            jnp.where(rest.reactive_current < 0, -_unless_zero(self.iqrmin), -jnp.inf),
            jnp.where(rest.reactive_current > 0, _unless_zero(self.iqrmax), jnp.inf),
        )
        return State(
            angle=state.speed,
            speed=tracking(state.angle, state.speed, terminal.angle, now.voltage),
            active_current=clip(active_rate, (-most - active) / INSTANT_S, (most - active) / INSTANT_S),
            reactive_current=reactive_rate,
            sensed_voltage=sensor_rate,
        )


def _unless_zero(limit: Values) -> Values:
    return jnp.where(limit == 0, jnp.inf, jnp.abs(limit))
