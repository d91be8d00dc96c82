"""CSVGN1: a fixed capacitor, and a reactor of MBASE Mvar whose thyristors a voltage regulator fires."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractMachine, Need, Stator, Terminal, Values
from ofcjax.devices.blocks import anti_windup, clip, lead_lag, limited_lead_lag, nonzero
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    angle: Values  # there is no rotor: this trails the terminal's angle, and nothing reads it
    speed: Values
    first_lead: Values  # the regulator's states are changes from the start
    second_lead: Values
    susceptance: Values  # the capacitor's less the reactor's


class CSVGN1(AbstractMachine):
    """Static var compensator.

    It is a generator of the case with no active power, whose MBASE is the size of its reactor. It has no auxiliary
    input, and cannot be a controlled unit.
    """

    reads: ClassVar[tuple[str, ...]] = ("voltage", "base_mva", "scheduled_power")
    rotor: ClassVar[bool] = False
    synchronous: ClassVar[bool] = False

    k: Values = per_unit("gain of the regulator", above=0)
    t1: Values = seconds("its first lead")
    t2: Values = seconds("its second lead")
    t3: Values = seconds("its first lag")
    t4: Values = seconds("its second lag")
    t5: Values = seconds("lag of the thyristors")
    rmin: Values = quantity("Mvar", "least that the reactor draws at 1 p.u.")
    vmax: Values = per_unit("greatest output of the regulator", at_least="vmin")
    vmin: Values = per_unit("least output of the regulator")
    cbase: Values = quantity("Mvar", "what the capacitor gives at 1 p.u.")

    @property  # type: ignore[misc]
    def h_s(self) -> Values:  # type: ignore[override]
        return jnp.zeros_like(self.k)

    def _reactor_at_rest(self, rest: Signals) -> Values:
        return self.cbase / rest.base_mva - rest.reactive_current / rest.voltage

    def _range(self, rest: Signals) -> tuple[Values, Values]:
        """Of the susceptance."""
        return self.cbase / rest.base_mva - 1, (self.cbase - self.rmin) / rest.base_mva

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        zero = jnp.zeros_like(q)
        return State(terminal.angle, zero, zero, zero, q / terminal.voltage**2), {"scheduled_power": p}

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        reactor = self._reactor_at_rest(rest)
        return (
            Need(
                rest.scheduled_power,
                "",
                0.0,
                "",
                0.0,
                "has active power in the case, but can give none. Set its PG to 0",
            ),
            Need(reactor, "", -jnp.inf, "", 1.0, "needs a reactor larger than its MBASE. Raise that, or lower CBASE"),
            Need(reactor * rest.base_mva, "RMIN", self.rmin, "", jnp.inf),
            Need(reactor, "VMIN", self.vmin, "VMAX", self.vmax),
        )

    def stator(self, state: State, terminal: Terminal) -> Stator:
        zero = jnp.zeros_like(state.susceptance)
        return Stator(zero, state.susceptance * terminal.voltage, zero, zero)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        start = self._reactor_at_rest(rest)
        lower, upper = self.vmin - start, self.vmax - start
        error, first_rate = lead_lag(state.first_lead, self.k * (now.voltage - rest.voltage), self.t1, self.t3)
        change, second_rate = limited_lead_lag(state.second_lead, error, self.t2, self.t4, lower, upper)
        demand = self.cbase / rest.base_mva - (start + change)
        rate = anti_windup(state.susceptance, (demand - state.susceptance) / nonzero(self.t5), *self._range(rest))
        return State(terminal.angle - state.angle, -state.speed, first_rate, second_rate, rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(susceptance=clip(state.susceptance, *self._range(rest)))
