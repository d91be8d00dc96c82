"""REECB1: the electrical control of a solar plant."""

import jax.numpy as jnp

from ofcjax.devices.base import Values
from ofcjax.devices.blocks import lag
from ofcjax.devices.converters.electrical import AbstractElectricalControl, Loops
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class REECB1(AbstractElectricalControl):  # type: ignore[misc]
    """Electrical control whose voltage support is always on."""

    remote_bus: Values = quantity("", "bus whose voltage is controlled; with QFLAG = 1, 0 or the unit's own")
    pfflag: Values = flag("1 holds the power factor, and 0 follows the reactive order")
    vflag: Values = flag("1 turns the reactive order into a voltage by a PI loop, and 0 takes it for one")
    qflag: Values = flag("1 controls the voltage by a PI loop, and 0 divides the reactive order by the voltage")
    pqflag: Values = flag("1 gives active current the priority, and 0 reactive current")
    vdip: Values = per_unit("voltage below which the slow loops freeze")
    vup: Values = per_unit("voltage above which they freeze", above="vdip")
    trv: Values = seconds("lag of the voltage sensor")
    dbd1: Values = per_unit("lower edge of the deadband on the voltage's error", at_most=0)
    dbd2: Values = per_unit("its upper edge", at_least=0)
    kqv: Values = per_unit("reactive current injected for each p.u. of that error", at_least=0)
    iqh1: Values = per_unit("most that is injected", at_least="iql1")
    iql1: Values = per_unit("least that is injected")
    vref0: Values = per_unit("the voltage from which the error is taken; 0 for that at the start", at_least=0)
    tp: Values = seconds("lag of the power sensor")
    qmax: Values = per_unit("greatest reactive order for the PI loop", at_least="qmin")
    qmin: Values = per_unit("least reactive order for the PI loop")
    vmax: Values = per_unit("greatest voltage asked for", at_least="vmin")
    vmin: Values = per_unit("least voltage asked for")
    kqp: Values = per_unit("proportional gain on reactive power", at_least=0)
    kqi: Values = quantity("1/s", "integral gain on reactive power", at_least=0)
    kvp: Values = per_unit("proportional gain on voltage", at_least=0)
    kvi: Values = quantity("1/s", "integral gain on voltage", at_least=0)
    tiq: Values = seconds("lag of the reactive current when QFLAG = 0")
    dpmax: Values = quantity("p.u./s", "fastest rise of the power order", at_least=0)
    dpmin: Values = per_unit("its fastest fall in a second", at_most=0)
    pmax: Values = per_unit("greatest power order", at_least="pmin")
    pmin: Values = per_unit("least power order; below 0 for a battery")
    imax: Values = per_unit("greatest current", above=0)
    tpord: Values = seconds("lag of the power order")

    @property  # type: ignore[misc]
    def vbias(self) -> Values:  # type: ignore[override]
        return jnp.zeros_like(self.vmax)

    def start(self, rest: Signals) -> Loops:
        return self.loops_at_rest(rest)

    def diagram(self, state: Loops, now: Signals, rest: Signals) -> tuple[tuple[Values, ...], Loops]:
        sensed, _ = lag(state.sensed_voltage, now.voltage, self.trv)
        return self.commands(state, now, rest, self.support(sensed, rest), *self.most_currents(sensed))[:2]
