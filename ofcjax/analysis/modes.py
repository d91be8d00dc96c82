"""The modes of a closed loop about an equilibrium: which are least damped, and what takes part in them."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.analysis import eigen
from ofcjax.analysis.eigen import Eigenpair
from ofcjax.analysis.linear import Linearisation, Point, assemble, evaluate, linearise, start_point
from ofcjax.analysis.names import listed, unknown_names
from ofcjax.analysis.neutral import Pencil, without_neutral_modes
from ofcjax.grid.case import Case
from ofcjax.solvers.sparse import Sparsity
from ofcjax.system.loop import ClosedLoop

# Rounding moves an eigenvalue by less than this. An undamped swing is not called unstable for so small a real part.
RESOLUTION_PER_S = 1e-7

_PARTICIPANTS = 4
_TRIALS = 10  # estimates that a search may refine for each mode that it returns


class Mode(NamedTuple):
    eigenvalue: complex  # 1/s; of a conjugate pair, the upper one
    participants: dict[str, float]  # the states that take the largest part, and their shares of the whole

    @property
    def frequency_hz(self) -> float:
        return self.eigenvalue.imag / (2 * math.pi)

    @property
    def damping_ratio(self) -> float:
        return float(damping_ratio(self.eigenvalue))

    @property
    def grows(self) -> bool:
        return self.eigenvalue.real > RESOLUTION_PER_S

    def __str__(self) -> str:
        swing = f" ± {self.eigenvalue.imag:.3g}j" if self.eigenvalue.imag else ""
        return f"{self.eigenvalue.real:+.3g}{swing} /s, mostly in {listed(list(self.participants))}"


class Spectrum(NamedTuple):
    least_damped: tuple[Mode, ...]  # by damping ratio, the least first
    slowest: tuple[Mode, ...]  # by real part, the greatest first
    complete: bool  # whether every eigenvalue was computed; those of a large grid are searched for
    neutral: int  # the zero eigenvalues that the loop has by construction
    undetermined: int  # further zero eigenvalues: directions in which nothing pulls the loop back

    @property
    def stable(self) -> bool:
        return not any(mode.grows for mode in self.slowest)


class Damping(NamedTuple):
    """Both are negative for an unstable loop."""

    ratio: Float[Array, ""]  # the least damping ratio of any mode
    decay_per_s: Float[Array, ""]  # the least rate of decay of any mode


def damping_ratio(eigenvalue: Any) -> Any:
    return -eigenvalue.real / abs(eigenvalue)


def decay_rate(eigenvalue: Any) -> Any:
    return -eigenvalue.real


def spectrum(point: Point, case: Case, count: int = 5, dense_states: int = eigen.DENSE_STATES) -> Spectrum:
    """The `count` least damped modes about an equilibrium, and the `count` slowest. `case` supplies the names."""
    linear = linearise(point)
    search = _Search(linear, dense_states)
    names = unknown_names(point.equations.loop, point.equations.rest, case)
    least_damped, slowest = (
        tuple(_mode(search.pencil, pair, names) for pair in search.least(measure, count))
        for measure in (damping_ratio, decay_rate)
    )
    neutral = np.count_nonzero(linear.mass) - np.count_nonzero(search.pencil.mass)
    return Spectrum(least_damped, slowest, search.complete, int(neutral), search.zeros)


def unstable_start(loop: ClosedLoop, case: Case) -> Mode | None:
    """The fastest growing mode about the start, or None if there is none."""
    point = start_point(loop)
    found = growing(linearise(point))
    return found and _mode(*found, unknown_names(loop, point.equations.rest, case))


def growing(linear: Linearisation) -> tuple[Pencil, Eigenpair] | None:
    """The fastest growing mode, if there is one."""
    search = _Search(linear, eigen.DENSE_STATES)
    pairs = search.least(decay_rate, 1, below=-RESOLUTION_PER_S)
    return (search.pencil, pairs[0]) if pairs else None


def least_damping(loop: ClosedLoop) -> Damping:
    """The least damping about the start, differentiable with respect to the gains and the machines' constants.

    The eigenvectors come from SciPy, through a host callback, and the derivatives follow from them: dλ = w·dJ·v.
    This works under `jax.jit`, but JAX keeps a function that holds a callback out of its persistent cache.
    """
    point = start_point(loop)
    evaluated = evaluate(point)
    arrays, static = eqx.partition((point, *evaluated), eqx.is_array)
    entries, sparsity = evaluated[2].entries, evaluated[2].sparsity

    def on_host(arrays: Any) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = _sensitivities(assemble(*eqx.combine(jax.device_get(arrays), static)), sparsity)
        return values.astype(entries.dtype), slopes.astype(entries.dtype)

    shapes = jax.ShapeDtypeStruct((2,), entries.dtype), jax.ShapeDtypeStruct((2, len(entries)), entries.dtype)
    arrays = jax.lax.stop_gradient(arrays)
    if isinstance(jax.lax.stop_gradient(entries), jax.core.Tracer):
        values, slopes = jax.pure_callback(on_host, shapes, arrays, vmap_method="sequential")
    else:
        values, slopes = on_host(arrays)
    return Damping(*(values + jnp.matmul(slopes, entries - jax.lax.stop_gradient(entries))))


class _Search:
    """The eigenvalues of one linearisation. Vectors are computed only for those that are asked for."""

    def __init__(self, linear: Linearisation, dense_states: int) -> None:
        self.pencil = pencil = without_neutral_modes(linear)
        self.complete = bool(np.count_nonzero(pencil.mass) <= dense_states)
        values = (eigen.all_eigenvalues if self.complete else eigen.estimates)(pencil.jacobian, pencil.mass)
        zero = abs(values) <= RESOLUTION_PER_S
        self.values, self.zeros = values[~zero], int(zero.sum() if self.complete else zero.any())

    def least(self, measure: Callable[[Any], Any], count: int, below: float = math.inf) -> list[Eigenpair]:
        """The modes for which `measure` is least, and under `below`."""
        values = self.values[np.lexsort((decay_rate(self.values), measure(self.values)))]
        values, matrices = values[measure(values) < below], (self.pencil.jacobian, self.pencil.mass)
        if self.complete:
            return [eigen.eigenpair(*matrices, complex(value)) for value in values[:count]]
        pairs: list[Eigenpair] = []
        known = [0j]
        fresh = (estimate for estimate in values.tolist() if not np.isclose(estimate, known, rtol=1e-4).any())
        for estimate in itertools.islice(fresh, _TRIALS * count):  # neighbouring shifts find the same eigenvalue
            if len(pairs) >= count and measure(estimate) > measure(pairs[count - 1].value):
                break
            pair = eigen.refine(*matrices, estimate)
            if pair and not np.isclose(pair.value, known, atol=RESOLUTION_PER_S).any():
                known.append(pair.value)
                pairs = sorted([*pairs, pair], key=lambda pair: measure(pair.value))
        return [pair for pair in pairs[:count] if measure(pair.value) < below]


def _mode(pencil: Pencil, pair: Eigenpair, names: list[str]) -> Mode:
    part = abs(pencil.expand(pair.left * pencil.mass * pair.right))
    part /= part.sum()
    largest = np.argsort(-part, kind="stable")[:_PARTICIPANTS]
    return Mode(pair.value, {names[k]: float(part[k]) for k in largest if part[k] >= 0.1 * part.max()})


def _sensitivities(
    linear: Linearisation, sparsity: Sparsity
) -> tuple[Float[np.ndarray, "2"], Float[np.ndarray, "2 entry"]]:
    """The two figures of `Damping`, and their derivatives with respect to the entries of J."""
    search = _Search(linear, eigen.DENSE_STATES)
    pencil, neutral = search.pencil, search.pencil.neutral

    def slope(pair: Eigenpair) -> np.ndarray:
        left, right = pencil.expand(pair.left), pencil.expand(pair.right)
        rates, right[neutral.references] = right[neutral.references], 0
        right += neutral.vectors @ rates / pair.value
        return left[sparsity.rows] * right[sparsity.columns] / (left @ (linear.mass * right))

    (swing,), (slowest,) = search.least(damping_ratio, 1), search.least(decay_rate, 1)
    value = swing.value
    ratio_slope = value.imag * (value.conjugate() * slope(swing)).imag / abs(value) ** 3
    return np.array([damping_ratio(value), decay_rate(slowest.value)]), np.stack([ratio_slope, -slope(slowest).real])
