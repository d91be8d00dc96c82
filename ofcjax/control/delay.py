"""A communication delay, as its second-order Padé approximation.

    e^(−sT) ≈ (1 − sT/2 + s²T²/12) / (1 + sT/2 + s²T²/12)

The gain is exactly 1 at every frequency, and the phase is within 1 % of the delay's up to ωT = 1.7.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Delay = Float[Array, ""] | None  # seconds, and positive; None for no delay, which adds no states
Signal = Float[Array, "*unit"]

INPUT_GAIN, PENDING_GAIN = 12, 6  # of the signal and of `pending` in the rate of `pending`, for a delay of 1 s


class Transit(NamedTuple):
    """The state of a delayed signal."""

    lagged: Signal  # the signal over the denominator above
    pending: Signal  # what has been sent and has not yet arrived


def at_rest(signal: Signal, delay_s: Delay) -> Transit | None:
    """The state of a message that has long had this value. Keep it in the controller's state, for `delayed`."""
    return None if delay_s is None else Transit(signal, jnp.zeros_like(signal))


def delayed(state: Transit | None, signal: Signal, delay_s: Delay) -> tuple[Signal, Transit | None]:
    """The signal as it arrives, and the rate of change of the state."""
    if state is None or delay_s is None:
        return signal, None
    filling = INPUT_GAIN * (signal - state.lagged) - PENDING_GAIN * state.pending
    return signal - state.pending, Transit(state.pending / delay_s, filling / delay_s)
