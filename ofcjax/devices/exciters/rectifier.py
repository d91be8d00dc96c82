"""The bridge that feeds a field winding, and the compound source that may feed the bridge."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from ofcjax.devices.base import AbstractExciter, Bound, Record, Values
from ofcjax.devices.blocks import clip, nonzero
from ofcjax.devices.parameters import per_unit, quantity
from ofcjax.devices.signals import Signals

SOURCE_SIGNALS = ("voltage", "stator_active_current", "stator_reactive_current", "field_current")
ROOT3 = 3**0.5


def rectified(voltage: Values, load: Values) -> Values:
    """voltage·F_EX(load/voltage): the bridge's output in its three modes of commutation."""
    light, heavy = load <= ROOT3 / 4 * voltage, load >= 0.75 * voltage
    between = jnp.sqrt(jnp.where(light | heavy, 1.0, 0.75 * voltage**2 - load**2))
    overloaded = ROOT3 * jnp.maximum(voltage - load, 0)
    return jnp.where(light, voltage - jnp.maximum(load, 0) / ROOT3, jnp.where(heavy, overloaded, between))


def unrectified(field: Values, load: Values) -> Values:
    """The voltage that `rectified` turns into `field`."""
    light, heavy = ROOT3 * load <= field, load >= ROOT3 * field
    between = jnp.sqrt((field**2 + load**2) / 0.75)
    return jnp.where(light, field + jnp.maximum(load, 0) / ROOT3, jnp.where(heavy, field / ROOT3 + load, between))


def compound_source(now: Signals, kp: Values, ki: Values, kc: Values, xl: Bound = 0.0, degrees: Bound = 0.0) -> Values:
    """V_B: the rectified |K·V + j·(ki + K·xl)·I|, where K is kp turned by `degrees`. It reads `SOURCE_SIGNALS`."""
    along, across = kp * jnp.cos(jnp.radians(degrees)), kp * jnp.sin(jnp.radians(degrees))
    in_phase, lagging = now.stator_active_current, now.stator_reactive_current
    behind_real, behind_imaginary = now.voltage + xl * lagging, xl * in_phase
    real = along * behind_real - across * behind_imaginary + ki * lagging
    imaginary = across * behind_real + along * behind_imaginary + ki * in_phase
    return rectified(jnp.sqrt(jnp.maximum(real**2 + imaginary**2, 1e-12)), kc * now.field_current)


class AbstractCompoundExciter(AbstractExciter):
    """Its field voltage is that of a compound source, times the output of an inner regulator of the field voltage."""

    reads: ClassVar[tuple[str, ...]] = (*SOURCE_SIGNALS, "stabiliser")

    kg: Values = per_unit("feedback of the field voltage", at_least=0)
    kp: Values = per_unit("gain of the source on the terminal voltage")
    ki: Values = per_unit("gain of the source on the stator current")
    kc: Values = per_unit("loading of the rectifier")
    vbmax: Values = per_unit("greatest source voltage", above=0)
    xl: Values = per_unit("reactance of the source")
    thetap: Values = quantity("deg", "angle of KP")
    vmmax: Values = per_unit("greatest output of the inner regulator", at_least="vmmin")
    vmmin: Values = per_unit("least output of the inner regulator")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        if not record["kp"] and not record["ki"]:
            yield "the source gives no voltage: KP and KI are both 0"

    def _source(self, now: Signals) -> Values:
        return clip(compound_source(now, self.kp, self.ki, self.kc, self.xl, self.thetap), 0.0, self.vbmax)

    def _firing_at_rest(self, rest: Signals) -> Values:
        return rest.field_voltage / nonzero(self._source(rest))
