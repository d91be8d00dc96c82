"""Step-up transformers that are given in the records of generators, and so have no bus of their own.

The transformer's impedance is in series with the stator's, so the machine is the same machine with that much more
resistance and leakage. Its regulators, though, measure at its own terminals, between the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

PerMachine = Float[Array, " machine"]


class AtStator(NamedTuple):
    """The voltage at a machine's own terminals, and the parts of its current in phase with that and lagging it."""

    voltage: PerMachine
    active_current: PerMachine
    reactive_current: PerMachine


class StepUps(NamedTuple):
    """On each machine's own base. A machine with no transformer has 0, 0 and 1."""

    r: PerMachine
    x: PerMachine
    tap: PerMachine

    def at_stator(self, voltage: PerMachine, active: PerMachine, reactive: PerMachine) -> AtStator:
        """From the voltage of the bus over the tap, and the current's parts along that voltage."""
        along, across = voltage + self.r * active + self.x * reactive, self.x * active - self.r * reactive
        size = jnp.sqrt(jnp.maximum(along**2 + across**2, 1e-24))
        return AtStator(size, (active * along - reactive * across) / size, (reactive * along + active * across) / size)
