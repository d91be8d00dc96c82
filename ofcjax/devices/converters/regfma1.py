"""REGFMA1: a voltage behind a reactance, whose frequency and size droop with its output (the WECC's REGFM_A1)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Bound, Need, Record, Stator, Terminal, Values
from ofcjax.devices.blocks import INSTANT_S, anti_windup, clip, nonzero
from ofcjax.devices.converters.parts import AbstractConverter, injecting
from ofcjax.devices.machines.parts import currents, phasors, source_reactance
from ofcjax.devices.meter import tracking
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    angle: Values  # of the internal voltage
    speed: Values
    lead: Values  # of that angle over the one from which the bus's frequency is measured
    emf: Values
    sensed_power: Values
    sensed_reactive_power: Values
    sensed_voltage: Values
    voltage_integral: Values
    over_power: Values  # the integrals of the four limiters
    under_power: Values
    over_reactive_power: Values
    under_reactive_power: Values


class REGFMA1(AbstractConverter):
    """Grid-forming converter with droop.

    It sits behind the generator's ZR + jZX. A record of 19 values has no QVFLAG, which is then 0.
    """

    reads: ClassVar[tuple[str, ...]] = (
        "voltage",
        "electrical_power",
        "reactive_power",
        "active_order",
        "reactive_order",
    )
    gives: ClassVar[tuple[str, ...]] = (*AbstractConverter.gives, "mechanical_power")
    unrecorded: ClassVar[tuple[str, ...]] = ("r", "x")
    omissible: ClassVar[tuple[str, ...]] = ("qvflag",)

    r: Values = per_unit("coupling resistance, ZR in the case")
    x: Values = per_unit("coupling reactance, ZX in the case")
    vflag: Values = flag("1 regulates the terminal voltage by a PI loop, and 0 sets the internal one")
    qvflag: Values = flag("1 takes a plant controller's reactive order for a voltage, and 0 for a reactive power")
    tpf: Values = seconds("lag of the power sensor")
    tqf: Values = seconds("lag of the sensor of reactive power")
    tvf: Values = seconds("lag of the voltage sensor")
    imax: Values = per_unit("greatest current", above=0)
    emax: Values = per_unit("greatest internal voltage", at_least="emin")
    emin: Values = per_unit("least internal voltage")
    pmax: Values = per_unit("greatest lasting power", at_least="pmin")
    pmin: Values = per_unit("least lasting power; below 0 for a battery")
    qmax: Values = per_unit("greatest lasting reactive power", at_least="qmin")
    qmin: Values = per_unit("least lasting reactive power")
    mp: Values = per_unit("droop of the frequency on power", above=0)
    mq: Values = per_unit("droop of the voltage on reactive power", at_least=0)
    kppmax: Values = per_unit("proportional gain of the limiters of power", at_least=0)
    kipmax: Values = quantity("1/s", "their integral gain", at_least=0)
    kpqmax: Values = per_unit("proportional gain of the limiters of reactive power", at_least=0)
    kiqmax: Values = quantity("1/s", "their integral gain", at_least=0)
    kpv: Values = per_unit("proportional gain on voltage", at_least=0)
    kiv: Values = quantity("1/s", "integral gain on voltage", at_least=0)

    @property  # type: ignore[misc]
    def h_s(self) -> Values:  # type: ignore[override]
        return jnp.zeros_like(self.x)

    @classmethod
    def completed(cls, record: Record, source_impedance: complex) -> Record:
        return {**record, "r": source_impedance.real, "x": source_reactance(source_impedance)}

    def has_droop(self) -> bool:
        return True

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return 1 / self.mp

    def power_range(self) -> tuple[Bound, Bound]:
        return self.pmin, self.pmax

    def _at_rest(self, voltage: Values, p: Values, q: Values) -> tuple[Values, Values]:
        """The internal voltage as a phasor, and the voltage that the droop then asks for."""
        _, emf = phasors(Terminal(voltage, 0 * voltage, 0.0), p, q, self.r, self.x)
        return emf, jnp.where(self.vflag == 1, voltage, jnp.abs(emf))

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        (emf, target), zero = self._at_rest(terminal.voltage, p, q), jnp.zeros_like(p)
        size, lead = jnp.abs(emf), jnp.angle(emf)
        state = State(terminal.angle + lead, zero, lead, size, p, q, terminal.voltage, size, zero, zero, zero, zero)
        return state, {"reactive_order": jnp.where(self.qvflag == 1, target + self.mq * q, q)}

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        p, q = rest.electrical_power, rest.reactive_power
        return (
            Need(p, "PMIN", self.pmin, "PMAX", self.pmax),
            Need(q, "QMIN", self.qmin, "QMAX", self.qmax),
            Need(jnp.abs(self._at_rest(rest.voltage, p, q)[0]), "EMIN", self.emin, "EMAX", self.emax),
            # The current that the start asks for is cut to IMAX, so it is known only not to be within it.
            Need(jnp.hypot(p, q) / rest.voltage * (1 + 1e-6), "", 0.0, "IMAX", self.imax),
        )

    def stator(self, state: State, terminal: Terminal) -> Stator:
        free = currents(jnp.zeros_like(state.emf), state.emf, state.angle, terminal, self.r, self.x)
        excess = jnp.sqrt(clip((free.active**2 + free.reactive**2) / self.imax**2, 1.0, jnp.inf))
        return injecting(free.active / excess, free.reactive / excess, terminal)

    def outputs(self, state: State, terminal: Terminal) -> dict[str, Values]:
        return super().outputs(state, terminal) | {"mechanical_power": state.sensed_power}

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        p, q = state.sensed_power, state.sensed_reactive_power
        relief, *power_rates = _limiters(
            state.over_power, state.under_power, p, self.pmin, self.pmax, self.kppmax, self.kipmax
        )
        speed = terminal.nominal_speed * (self.mp * (now.active_order - p) + relief)

        relief, *reactive_rates = _limiters(
            state.over_reactive_power, state.under_reactive_power, q, self.qmin, self.qmax, self.kpqmax, self.kiqmax
        )
        ordered = jnp.where(self.qvflag == 1, 1.0, self.mq) * (now.reactive_order - rest.reactive_order)
        _, target = self._at_rest(rest.voltage, rest.electrical_power, rest.reactive_power)
        target += ordered - self.mq * (q - rest.reactive_power) + relief
        error = target - state.sensed_voltage
        emf = clip(jnp.where(self.vflag == 1, self.kpv * error + state.voltage_integral, target), self.emin, self.emax)
        return State(
            speed,
            tracking(state.angle - state.lead, state.speed, terminal.angle, now.voltage),
            speed - state.speed,
            (emf - state.emf) / INSTANT_S,
            (now.electrical_power - p) / nonzero(self.tpf),
            (now.reactive_power - q) / nonzero(self.tqf),
            (now.voltage - state.sensed_voltage) / nonzero(self.tvf),
            anti_windup(state.voltage_integral, self.vflag * self.kiv * error, self.emin, self.emax),
            *power_rates,
            *reactive_rates,
        )

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(
            voltage_integral=clip(state.voltage_integral, self.emin, self.emax),
            over_power=clip(state.over_power, -jnp.inf, 0.0),
            under_power=clip(state.under_power, 0.0, jnp.inf),
            over_reactive_power=clip(state.over_reactive_power, -jnp.inf, 0.0),
            under_reactive_power=clip(state.under_reactive_power, 0.0, jnp.inf),
        )


def _limiters(
    over: Values, under: Values, value: Values, lower: Values, upper: Values, kp: Values, ki: Values
) -> tuple[Values, Values, Values]:
    """Two PI loops, each of which acts only to bring the value back inside: their output, and the rates of both."""
    output = clip(kp * (upper - value) + over, -jnp.inf, 0.0) + clip(kp * (lower - value) + under, 0.0, jnp.inf)
    return (
        output,
        anti_windup(over, ki * (upper - value), -jnp.inf, 0.0),
        anti_windup(under, ki * (lower - value), 0.0, jnp.inf),
    )
