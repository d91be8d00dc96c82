"""What a tolerance allows, and how much of that a block of a member's own steps has used.

The true outputs are smooth between events, so a kink from one step to the next shows the error within a step. And the
equations' own response to what the steps missed of the remainder shows the error that this leaves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.engine.driver import PerMember, PerStep
from ofcjax.engine.signals import Watch
from ofcjax.solvers.arrays import column
from ofcjax.solvers.radau import Batch
from ofcjax.system.equations import Equations

_KINK_FACTOR = 0.5  # the ratio of the error to the kinks, measured on outages of grids whose regulators meet limits
_JUMP_S = 1e-4  # a slope that still has a kink over a shorter step does jump, as at a limit
# For each Hz of tolerance: the least error allowed in a ramp, and in the mileage of a block.
_LEAST_MW_PER_S, _LEAST_MW = 500.0, 20.0


class Care(NamedTuple):
    """The error allowed, in multiples of the tolerance. Unknowns are in p.u., rad or rad/s."""

    signals: Any  # as a share of `Watch.allowance`
    dip: Any  # the same, for each Hz of the largest dip so far, if that allows more
    ramp: Any  # as a share of the steepest ramp so far
    mileage: Any  # of the sum of the powers' kinks, as a share of their mileage so far
    rotors: Any  # in Hz
    voltages: Any
    states: Any  # the kinks of the devices' and the controller's states, or None if only the signals' are judged
    unknowns: Any  # what the remainder leaves in any
    safety: Any  # the share of the step that would just use all this up, which is taken next
    patience: Any  # the blocks that may crawl before the adaptive solver takes over


# A member is judged by its metrics. Controlled units add up every swing in their mileage.
FOR_METRICS = Care(*map(np.float64, (1, 10, 100, 100, 50, 500, 0, 500, 1, 16)))._replace(states=None)
FOR_MILEAGE = FOR_METRICS._replace(rotors=np.float64(20), safety=np.float64(0.85))
FOR_SAMPLES = FOR_MILEAGE._replace(rotors=np.float64(10), voltages=np.float64(10))
# A single run is plotted, so its voltages and rotors must be right too.
FOR_TRAJECTORY = Care(*map(np.float64, (0.2, 0, 40, 50, 4, 4, 40, 40, 0.85, np.inf)))


class Peaks(NamedTuple):
    """Since the latest event. They widen what is allowed."""

    dip_hz: PerMember
    ramp_mw_per_s: PerMember
    mileage_mw: PerMember


class Evidence(NamedTuple):
    """Of one block."""

    length_s: Float[Array, "step 1 *member"]
    value: PerStep  # of the signals, at the start of the block and after each step
    slope: PerStep  # after each step
    kinks: PerStep  # before each step
    left: Float[Array, "signal *member"]  # by the remainder
    kinks_of_unknowns: Batch | None  # the largest, each times the length of its step
    left_in_unknowns: Batch


def allowances(equations: Equations, care: Care) -> tuple[Array, Array]:
    """For each unknown's kinks, and for what is left in it. No shorter step would cure the network's kinks."""
    place = equations.positions
    index = np.arange(sum(map(np.size, jax.tree.leaves(place))))
    is_speed = np.isin(index, np.concatenate([np.ravel(each.speed) for each in place.devices.machines]))
    for_kinks = jnp.where(index <= place.system_speed, np.inf, np.inf if care.states is None else care.states)
    for_left = jnp.where(np.isin(index, place.voltage), care.voltages, care.unknowns)
    return jnp.where(is_speed, 2 * np.pi * care.rotors, for_kinks), jnp.where(
        is_speed, 2 * np.pi * care.rotors, for_left
    )


def judged(
    seen: Evidence, before: Peaks, watch: Watch, care: Care, allowed: tuple[Batch, Batch], tolerance: Any
) -> tuple[PerMember, PerMember, Peaks]:
    """The estimated error over what is allowed; the remainder's part of that; and the new peaks."""
    powers, length_s = watch.places.power_mw, seen.length_s
    steepness = jnp.where(length_s > 0, jnp.abs(seen.slope[:, powers]), 0)
    peaks = Peaks(
        dip_hz=jnp.maximum(before.dip_hz, jnp.abs(seen.value[:, watch.places.deviation_hz]).max(axis=(0, 1))),
        ramp_mw_per_s=jnp.maximum(before.ramp_mw_per_s, steepness.max(axis=(0, 1), initial=0)),
        mileage_mw=before.mileage_mw + jnp.abs(jnp.diff(seen.value[:, powers], axis=0)).sum(axis=(0, 1)),
    )
    for_signals = column(watch.allowance[: len(seen.left)], peaks.dip_hz) * jnp.maximum(
        care.signals, care.dip * peaks.dip_hz
    )
    is_rotor = column(watch.filled(False, machines_hz=True)[: len(seen.left)], peaks.dip_hz)
    for_signals, kinks = jnp.where(is_rotor, care.rotors, for_signals), seen.kinks * length_s
    if watch.sizes.islands_hz and watch.islands_have_rotors:  # where two islands cross, the lowest has a true corner
        is_island = column(watch.filled(False, islands_hz=True)[: len(seen.left)], peaks.dip_hz)
        kinks = jnp.minimum(
            kinks, jnp.where(is_island, kinks[:, watch.places.machines_hz].max(1, keepdims=True), np.inf)
        )
    left = jnp.abs(jnp.concatenate([seen.left / for_signals, seen.left_in_unknowns / allowed[1]]))
    error = (_KINK_FACTOR * kinks.max(axis=0) / for_signals + left[: len(for_signals)]).max(axis=0)
    within = 0 if seen.kinks_of_unknowns is None else seen.kinks_of_unknowns / allowed[0]
    error = jnp.maximum(error, (_KINK_FACTOR * within + left[len(for_signals) :]).max(axis=0))
    if watch.sizes.power_mw:  # a power's slope must be right only where it could be the steepest
        for_slopes = (
            _LEAST_MW_PER_S + care.ramp * peaks.ramp_mw_per_s + (peaks.ramp_mw_per_s - steepness) / (4 * tolerance)
        )
        slopes = seen.kinks[:, powers] * jnp.minimum(length_s / _JUMP_S, 1) / for_slopes
        wiggles = kinks[:, powers].sum(axis=(0, 1)) / (_LEAST_MW + care.mileage * peaks.mileage_mw)
        error = jnp.maximum(error, jnp.maximum(slopes.max(axis=(0, 1)), wiggles))
    return error / tolerance, left.max(axis=0) / tolerance, peaks
