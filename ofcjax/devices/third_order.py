"""The paper's generating unit: a third-order machine, its exciter, and the droop of an uncontrolled unit."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractExciter, AbstractGovernor, AbstractMachine, Stator, Terminal, Values
from ofcjax.devices.blocks import anti_windup, clip
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.trig import sincos

DAMPING_PER_S = 0.5  # D/M
DROOP_GAIN = 0.1  # k_g on the machine's own base
DROOP_RATE_PU = 0.005  # k_ω/ω_s; with DROOP_GAIN, a droop of 5 %


class MachineState(NamedTuple):
    angle: Values  # δ
    speed: Values  # ω
    transient_voltage: Values  # E'q


class ThirdOrder(AbstractMachine):
    """The flux-decay machine, equations (2a) to (2c), (3) and (4) of the paper."""

    reactances: ClassVar[tuple[str, ...]] = ("xd", "xd_transient")

    h_s: Values = seconds("inertia constant", above=0)
    xd: Values = per_unit("d-axis synchronous reactance", at_least="xd_transient")
    xd_transient: Values = per_unit("x'd", above=0)
    td0_transient_s: Values = seconds("T'd0, open-circuit time constant of the field", above=0)
    damping_per_s: Values = quantity("1/s", "D/M", at_least=0)

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return 2 * self.h_s * self.damping_per_s

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[MachineState, dict[str, Values]]:
        in_phase = terminal.voltage + self.xd_transient * q / terminal.voltage
        across = self.xd_transient * p / terminal.voltage
        angle = terminal.angle + jnp.arctan2(across, in_phase)
        state = MachineState(angle, jnp.zeros_like(p), jnp.sqrt(in_phase**2 + across**2))
        return state, {"field_voltage": self.stator(state, terminal).field_current}

    def stator(self, state: MachineState, terminal: Terminal) -> Stator:
        sine, cosine = sincos(state.angle - terminal.angle)
        active = state.transient_voltage * sine / self.xd_transient
        reactive = (state.transient_voltage * cosine - terminal.voltage) / self.xd_transient
        direct = (state.transient_voltage - terminal.voltage * cosine) / self.xd_transient
        internal_voltage = state.transient_voltage + (self.xd - self.xd_transient) * direct
        return Stator(active, reactive, active * terminal.voltage, internal_voltage)

    def derivative(self, state: MachineState, terminal: Terminal, now: Signals, rest: Signals) -> MachineState:
        stator = self.stator(state, terminal)
        inertia = 2 * self.h_s / terminal.nominal_speed
        return MachineState(
            angle=state.speed,
            speed=(now.mechanical_power - stator.air_gap_power) / inertia - self.damping_per_s * state.speed,
            transient_voltage=(now.field_voltage - stator.field_current) / self.td0_transient_s,
        )


class ExciterState(NamedTuple):
    field_voltage: Values  # Ef


class PassiveExciter(AbstractExciter):
    """The paper's exciter, with a term in the terminal voltage that k_v = 0 removes."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "field_current")

    k_e: Values = per_unit("gain on the internal voltage", at_least=0)
    k_v: Values = per_unit("gain on the terminal voltage", at_least=0)

    def start(self, rest: Signals) -> ExciterState:
        return ExciterState(rest.field_voltage)

    def diagram(self, state: ExciterState, now: Signals, rest: Signals) -> tuple[Values, ExciterState]:
        return state.field_voltage, ExciterState(
            -(state.field_voltage - rest.field_voltage)
            - self.k_e * (now.field_current - rest.field_current)
            - self.k_v * (now.voltage - rest.voltage)
        )


def droop(gain: Values, rate: Values, speed: Values, excess_power: Values) -> Values:
    """P' under primary control: power moves against speed and relaxes to its set point."""
    return -gain * speed - rate * excess_power


class DroopState(NamedTuple):
    power: Values  # P


class Droop(AbstractGovernor):
    """The primary control of an uncontrolled unit."""

    reads: ClassVar[tuple[str, ...]] = ("governed_speed", "power_reference")

    gain: Values = quantity("p.u./rad", "k_g; the droop is k_ω/(k_g·ω_s)", at_least=0)
    rate: Values = quantity("1/s", "k_ω", above=0)
    limits: tuple[Values, Values] | None = None  # PMIN and PMAX; a unit that starts beyond one stops at its start

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return nominal_speed * self.gain / self.rate

    def start(self, rest: Signals) -> DroopState:
        return DroopState(rest.mechanical_power)

    def diagram(self, state: DroopState, now: Signals, rest: Signals) -> tuple[Values, DroopState]:
        rate = droop(self.gain, self.rate, now.governed_speed, state.power - now.power_reference)
        if self.limits is None:
            return state.power, DroopState(rate)
        return self.limit(state, now, rest).power, DroopState(anti_windup(state.power, rate, *self._range(rest)))

    def limit(self, state: DroopState, now: Signals, rest: Signals) -> DroopState:
        return state if self.limits is None else DroopState(clip(state.power, *self._range(rest)))

    def _range(self, rest: Signals) -> tuple[Values, Values]:
        assert self.limits is not None
        return jnp.minimum(self.limits[0], rest.mechanical_power), jnp.maximum(self.limits[1], rest.mechanical_power)
