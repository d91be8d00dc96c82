"""JAX computes in float32 unless told otherwise, and this package never tells it behind the user's back."""

import warnings

import jax


def warn_of_float32() -> None:
    if not jax.config.read("jax_enable_x64"):
        warnings.warn(
            "JAX's float64 is off, so results are coarser than documented and faults may fail to converge. "
            'Call jax.config.update("jax_enable_x64", True) before building a closed loop.',
            stacklevel=4,
        )
