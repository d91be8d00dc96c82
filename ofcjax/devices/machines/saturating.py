"""What the machines with rotor windings share: their constants, their saturation and their phasor diagram."""

from typing import ClassVar

import jax.numpy as jnp

from ofcjax.devices.base import Terminal, Values
from ofcjax.devices.blocks import exponential_saturation, saturation
from ofcjax.devices.machines.parts import AbstractStandardMachine, Axis, along_axes, phasors
from ofcjax.devices.parameters import per_unit, seconds

OnAxes = tuple[Values, Values]  # d and q


class AbstractSaturatingMachine(AbstractStandardMachine):
    exponential: ClassVar[bool] = False  # the curve through S(1.0) and S(1.2), which is otherwise quadratic
    reactances: ClassVar[tuple[str, ...]] = ("xd", "xq", "xd_transient", "x_subtransient", "xl")

    ra: Values = per_unit("stator resistance, ZR in the case")
    td0_transient: Values = seconds("T'do, open-circuit time constant of the field")
    td0_subtransient: Values = seconds("T''do, that of the d-axis damper")
    tq0_subtransient: Values = seconds("T''qo, that of the q-axis damper")
    h_s: Values = seconds("inertia constant", above=0)
    d: Values = per_unit("damping")
    xd: Values = per_unit("d-axis synchronous reactance", at_least="xd_transient")
    xq: Values = per_unit("q-axis synchronous reactance", above="xl")
    xd_transient: Values = per_unit("X'd", above="xl")
    x_subtransient: Values = per_unit("X''d, which is also X''q", above=0)
    xl: Values = per_unit("leakage reactance", at_least=0)
    s10: Values = per_unit("saturation at 1.0 p.u. flux; 0 for none", at_least=0)
    s12: Values = per_unit("saturation at 1.2 p.u. flux", at_least=0)

    @property
    def d_axis(self) -> Axis:
        return Axis(self.xd, self.xd_transient, self.x_subtransient, self.xl)

    def saturation_factors(self, flux_squared: Values) -> OnAxes:
        """The extra excitation that each axis needs, as a share of its subtransient flux."""
        flux = jnp.sqrt(jnp.maximum(flux_squared, 1e-12))
        if self.exponential:
            factor = exponential_saturation(flux, self.s10, self.s12) / flux
        else:
            factor = saturation(flux, 1.0, self.s10, 1.2, self.s12) / flux
        return factor, factor * (self.xq - self.xl) / (self.xd - self.xl)

    def phasor_diagram(self, terminal: Terminal, p: Values, q: Values) -> tuple[Values, OnAxes, OnAxes]:
        """The rotor angle, the current and the subtransient voltage at rest."""
        current, emf = phasors(terminal, p, q, self.ra, self.x_subtransient)
        _, s_q = self.saturation_factors(jnp.abs(emf) ** 2)
        rotor = (1 + s_q) * emf + 1j * (self.xq - self.x_subtransient) * current  # no current in the q-axis windings
        return terminal.angle + jnp.angle(rotor), along_axes(current, rotor), along_axes(emf, rotor)
