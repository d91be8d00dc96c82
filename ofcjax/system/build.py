"""From a case, its dynamic data and a controller to a closed loop. This is plain Python, and runs once."""

import dataclasses
import math
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float

from ofcjax.control.base import AbstractController, Units
from ofcjax.control.dispatch import AbstractCost, economic_dispatch
from ofcjax.devices.group import Devices, Group
from ofcjax.devices.loads import Load
from ofcjax.devices.step_up import StepUps
from ofcjax.devices.third_order import DAMPING_PER_S, DROOP_GAIN, DROOP_RATE_PU, Droop, PassiveExciter, ThirdOrder
from ofcjax.errors import InputError
from ofcjax.formats.machines import MachineTable
from ofcjax.grid.admittance import admittance_matrix, branch_admittances
from ofcjax.grid.case import BASE_MVA, Case, bus_load
from ofcjax.grid.feeders import waiting_angles
from ofcjax.grid.powerflow import PowerFlow, solve_power_flow
from ofcjax.grid.topology import islands, name_buses
from ofcjax.grid.transform import LoadModel, with_load_model
from ofcjax.system.loop import ClosedLoop, OperatingPoint
from ofcjax.system.network import Network, Topology
from ofcjax.system.precision import warn_of_float32

_LEAST_LOAD_DAMPING = 0.001
_OVERLOAD = 3

Limits = tuple[Float[np.ndarray, " machine"], Float[np.ndarray, " machine"]]  # least and greatest, on 100 MVA


@dataclasses.dataclass(frozen=True)
class Control:
    """Which machines are controlled, and how. Powers are per unit on 100 MVA."""

    controller: AbstractController
    machines: tuple[int, ...]  # positions among the case's generators
    cost: AbstractCost
    minimum: Float[np.ndarray, " unit"]
    maximum: Float[np.ndarray, " unit"]
    links: tuple[tuple[int, int], ...]  # pairs of positions in `machines`
    actuator: Literal["governor", "direct"] = "governor"  # what P drives in a unit that has a governor of its own


def paper_devices(
    table: MachineTable, frequency_hz: float, k_e: float = 1.0, k_v: float = 20.0, limits: Limits | None = None
) -> Devices:
    """A third-order machine with the paper's exciter and droop, for each row. Its power stops at the `limits`."""
    ones, everyone = np.ones(len(table.rating)), tuple(range(len(table.rating)))
    own_limits = None if limits is None else (limits[0] / table.rating, limits[1] / table.rating)
    models = (
        ThirdOrder(
            *jax.device_put((table.h_s, table.xd, table.xd_transient, table.td0_transient_s, DAMPING_PER_S * ones))
        ),
        Droop(*jax.device_put((DROOP_GAIN * ones, _droop_rate(frequency_hz) * ones, own_limits))),
        PassiveExciter(*jax.device_put((k_e * ones, k_v * ones))),
    )
    return Devices.of(table.rating, [Group(model, everyone) for model in models])  # type: ignore[type-var]


def closed_loop(
    case: Case,
    devices: Devices,
    control: Control | None = None,
    *,
    loads: LoadModel | None = None,
    load_damping: bool = True,
) -> tuple[ClosedLoop, tuple[str, ...]]:
    """Solve the power flow and assemble the loop; return it with any warnings about its start.

    `loads` turns all load into one kind; by default the case's own mix stays. Without `load_damping`, loads do not
    depend on frequency and every bus is algebraic.
    """
    warn_of_float32()
    units = None
    if control is None:
        flow = solve_power_flow(case)
    else:
        devices = _hand_over(devices, control)
        flow, units = _dispatch(case, devices, control)
    devices, left_out = _with_step_ups(case, devices)
    voltage, branches, live = abs(flow.voltage), case.branches, flow.voltage != 0
    expected = np.where(live, voltage, 1)  # a dead bus's load is as it would be at 1 p.u.
    buses = (case if loads is None else with_load_model(case, loads, expected)).buses
    load = (buses.load_power, buses.load_current, buses.load_impedance)
    # Damping at a bus whose own susceptance is capacitive would invent an instability.
    algebraic = (admittance_matrix(case).diagonal().imag > 0) | (not load_damping)
    angle = np.where(live | ~algebraic, waiting_angles(case, np.angle(flow.voltage), live), 0)
    damping = abs(bus_load(buses, expected).real) / (2 * math.pi * case.frequency_hz) + _LEAST_LOAD_DAMPING
    topology = Topology(len(voltage), np.column_stack([branches.from_bus, branches.to_bus]), case.generators.bus)
    network = (branch_admittances(branches), branches.impedance, branches.tap, branches.closed, buses.shunt)
    loop = ClosedLoop(
        network=Network(*jax.device_put(network), topology=topology, split=bool(np.ptp(islands(case)[live]))),  # type: ignore[misc]
        active_load=jax.device_put(Load(*np.real(load))),
        reactive_load=jax.device_put(Load(*np.imag(load))),
        load_damping=jax.device_put(np.where(algebraic, 0, damping)),
        devices=devices,
        point=OperatingPoint(*jax.device_put((voltage, angle, flow.generation.real, flow.generation.imag))),
        controller=None if control is None else control.controller,
        units=units,
        controlled=() if control is None else tuple(map(int, control.machines)),
        algebraic_angles=tuple(algebraic.tolist()),
        step_model=loads or "power",
        frequency_hz=float(case.frequency_hz),
    )
    return loop, flow.warnings + left_out + _overloads(case, devices, flow)


def _with_step_ups(case: Case, devices: Devices) -> tuple[Devices, tuple[str, ...]]:
    """The devices behind the transformers in the case's generator records, and warnings of any that are left out."""
    generators, numbers = case.generators, case.buses.number[case.generators.bus]
    inductive = devices.per_unit(lambda model: bool(getattr(model, "reactances", ())), False, np.logical_or)
    resistive = devices.per_unit(lambda model: hasattr(model, "ra"), False, np.logical_or)
    warnings = tuple(
        f"left out {what} of the step-up transformers at {name_buses(np.unique(numbers[lost]))}, {why}"
        for what, lost, why in (
            ("RT and XT", (generators.step_up != 0) & ~inductive, "which only a synchronous machine can have"),
            ("RT", (generators.step_up.real != 0) & inductive & ~resistive, "as the built-in machines have no losses"),
        )
        if lost.any()
    )
    if not (used := inductive & (generators.step_up != 0)).any():
        return devices, warnings
    r, x, tap = resistive * generators.step_up.real, generators.step_up.imag, generators.step_up_tap
    base = np.asarray(devices.rating) / generators.rating  # a table of machines may have ratings of its own
    step_ups = StepUps(*jax.device_put((used * r * base, used * x * base, np.where(used, tap, 1))))
    return dataclasses.replace(devices, step_ups=step_ups), warnings


def _overloads(case: Case, devices: Devices, flow: PowerFlow) -> tuple[str, ...]:
    """Where no reactive limit holds, set points that fight each other can ask the absurd of a machine."""
    mva, rating = BASE_MVA * abs(flow.generation), BASE_MVA * np.asarray(devices.rating)
    worst, count = np.argmax(mva / rating), np.count_nonzero(mva > _OVERLOAD * rating)
    if not count:
        return ()
    return (
        f"{count} of the machines start at over {_OVERLOAD} times their rating, which can make them unstable. The "
        f"worst, at bus {case.buses.number[case.generators.bus[worst]]}, gives {mva[worst]:.0f} MVA and is rated "
        f"{rating[worst]:.0f}. Check the voltage set points, or give larger ratings in [grid] machines.",
    )


def _dispatch(case: Case, devices: Devices, control: Control) -> tuple[PowerFlow, Units]:
    minimum, maximum = jax.device_put((np.asarray(control.minimum, float), np.asarray(control.maximum, float)))

    def cheapest(total: float) -> np.ndarray:
        return np.asarray(economic_dispatch(control.cost, minimum, maximum, np.float64(total)).power, float)

    def share(total: float) -> np.ndarray:
        power = cheapest(total)
        return power + (total - power.sum()) / len(power)  # past the limits if need be, to say below by how much

    flow = solve_power_flow(case, control.machines, share)
    needed = flow.generation.real[list(control.machines)].sum()
    least, most = np.sum(control.minimum), np.sum(control.maximum)
    if not least - 1e-9 <= needed <= most + 1e-9:
        raise InputError(
            f"the controlled units can give {BASE_MVA * least:.0f} to {BASE_MVA * most:.0f} MW, but "
            f"{BASE_MVA * needed:.0f} MW are needed at the start (assumption A3). Widen min_mw and max_mw, "
            "control other units, or change load_scale."
        )
    governed = devices.has_droop[list(control.machines)]
    droop_gain = np.where(governed, 0, DROOP_GAIN * np.asarray(devices.rating)[list(control.machines)])
    droop_rate = np.full(len(governed), _droop_rate(case.frequency_hz))
    links = tuple((int(first), int(second)) for first, second in control.links)
    return flow, Units(
        control.cost, minimum, maximum, *jax.device_put((cheapest(needed), droop_gain, droop_rate)), links=links
    )  # type: ignore[misc]


def _hand_over(devices: Devices, control: Control) -> Devices:
    """Remove the governors that the controller replaces."""

    def replaced(group: Group) -> bool:
        return group.model.kind == "governor" and (control.actuator == "direct" or isinstance(group.model, Droop))

    return devices.changed(group.without(control.machines) if replaced(group) else group for group in devices.groups)


def _droop_rate(frequency_hz: float) -> float:
    return DROOP_RATE_PU * 2 * math.pi * frequency_hz
