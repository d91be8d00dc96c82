"""GENCLS: a constant voltage behind the source impedance. With H = 0 it is an infinite bus."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Record, Stator, Terminal, Values
from ofcjax.devices.machines.parts import AbstractStandardMachine, currents, phasors, source_reactance
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals

STIFF_REACTANCE = 1e-5  # of an infinite bus for which the case gives no source impedance


class State(NamedTuple):
    angle: Values
    speed: Values
    emf: Values  # constant, since the model takes no exciter


class GENCLS(AbstractStandardMachine):
    """Classical machine."""

    reads: ClassVar[tuple[str, ...]] = ("mechanical_power",)
    unrecorded: ClassVar[tuple[str, ...]] = ("ra", "x")
    reactances: ClassVar[tuple[str, ...]] = ("x",)

    ra: Values = per_unit("source resistance, ZR in the case")
    x: Values = per_unit("source reactance, ZX in the case")
    h_s: Values = seconds("inertia constant; 0 for an infinite bus")
    d: Values = per_unit("damping")

    @classmethod
    def completed(cls, record: Record, source_impedance: complex) -> Record:
        x = source_reactance(source_impedance) if record["h_s"] > 0 or source_impedance.imag > 0 else STIFF_REACTANCE
        return {**record, "ra": source_impedance.real, "x": x}

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        _, emf = phasors(terminal, p, q, self.ra, self.x)
        return State(terminal.angle + jnp.angle(emf), jnp.zeros_like(p), jnp.abs(emf)), {"field_voltage": jnp.abs(emf)}

    def stator(self, state: State, terminal: Terminal) -> Stator:
        return currents(jnp.zeros_like(state.emf), state.emf, state.angle, terminal, self.ra, self.x).stator(state.emf)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        return State(
            angle=state.speed,
            speed=self.acceleration(state, terminal, now, self.stator(state, terminal).air_gap_power),
            emf=rest.field_current - state.emf,
        )
