"""The named signals by which the models of a unit are wired together.

The set is open: whatever one model gives, another of the same unit may read. A signal that no model gives keeps its
value at rest, which is 0 unless a model asks for another. These exist:

- `voltage`, `stator_active_current`, `stator_reactive_current`: At the machine's terminals, which are its bus unless
  its record has a step-up transformer.
- `angle`: That of the unit's bus.
- `governed_speed`, `governed_speed_pu`: What `deadband_hz` leaves of the speed deviation. A governor's droop reads
  these.
- `base_mva`: The unit's MBASE.
- `speed`, `speed_pu`, `nominal_speed`: The rotor's deviation in rad/s and per unit, and the nominal speed in rad/s.
- `bus_frequency`: The deviation in per unit, measured from the bus's angle through two lags of 20 ms.
- `electrical_power`, `reactive_power`, `active_current`, `reactive_current`, `air_gap_power`, `field_current`: What the
  machine or converter gives out.
- `power_reference`: The set point, which a secondary controller moves. It is a power, so a droop asks for
  `power_reference - governed_speed_pu / r`.
- `remote_voltage`, `remote_angle`: Those of the bus in the model's field `remote_bus`.
- `branch_voltage`, `branch_angle`, `branch_active_current`, `branch_reactive_current`: Measured where the branch in its
  fields `from_bus`, `to_bus` and `circuit` leaves `from_bus`. A current times the voltage is a power.
- `mechanical_power`, `field_voltage`, `stabiliser`: The outputs of a governor, an exciter and a stabiliser.
- `active_order`, `reactive_order`, `active_command`, `reactive_command`: The outputs of a converter's plant controller
  and of its electrical control.
- `generator_slip`, `turbine_slip`, `slip_reference`, `pitch`, `wind_power_change`, `order_change`: Those of a wind
  turbine. A slip is a speed less 1 p.u.
"""

from collections.abc import Iterable
from typing import Any

import jax
from jaxtyping import Array

# Where no model gives one of these, it moves with the unit's power reference.
FOLLOW_THE_REFERENCE = ("mechanical_power", "active_order", "active_command")
# Measured at the bus that a model's field `remote_bus` names, or else at the unit's own.
REMOTE = ("remote_voltage", "remote_angle")
# Measured where the branch that its `from_bus`, `to_bus` and `circuit` name leaves `from_bus`, or else at the unit.
BRANCH = ("branch_voltage", "branch_angle", "branch_active_current", "branch_reactive_current")

# With this before its name, a signal is that of another unit: the other machine of a cross-compound pair.
PARTNER = "partner_"


@jax.tree_util.register_pytree_node_class
class Signals(dict[str, Array]):
    """Signals by name, as attributes."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(
                f"{name} is not among the signals that the model declares in `reads`: {', '.join(self)}"
            )
        return self[name]

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return [self[name] for name in sorted(self)], tuple(sorted(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Any]) -> "Signals":
        return cls(zip(names, values, strict=True))
