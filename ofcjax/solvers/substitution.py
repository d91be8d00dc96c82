"""The one loop of the sparse linear algebra: a fixed list of sums, each of which may read the results of earlier ones.

An instruction sets x[target] to (x[target] − Σ c[coefficient]·x[source]) / c[divisor], for a few terms. In a
factorisation c is x itself. In a solve c is known, and is first laid out as weights, in the order of their use.
Any further axes are lanes, which all get the same instructions. A CPU runs one instruction at a time, in a single
compiled loop. Other devices run all that are ready at once.
"""

from collections import defaultdict
from functools import partial, reduce
from operator import mul
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir
from jaxtyping import Array, Inexact, Int

from ofcjax.solvers.indexing import UNCHECKED
from ofcjax.solvers.inner import as_one_kernel

_TERMS = 4  # in one instruction

Indices = Int[np.ndarray, " index"]
Rows = Inexact[Array, "row *lanes"]
Planes = tuple[Array, ...]  # the real part, and any imaginary one: XLA vectorises poorly where the two alternate

_write = partial(jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
_read = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class Program:
    """Instructions that finish each of `targets` in turn. Make it once: it is compared by identity.

    `terms` holds, for every product, the position of its target in `targets`, its coefficient and its source.
    c[zero] must be 0, and c[zero + 1] must be 1.
    """

    def __init__(self, targets: Indices, divisors: Indices, terms: tuple[Indices, Indices, Indices], zero: int) -> None:
        order = np.argsort(terms[0], kind="stable")
        owner, coefficients, sources = (column[order] for column in terms)
        counts = np.bincount(owner, minlength=len(targets))
        lengths = np.maximum(-(-counts // _TERMS), divisors != zero + 1)
        ends = np.cumsum(lengths)
        target = np.repeat(targets, lengths)
        divisor = np.full_like(target, zero + 1)
        divisor[ends[lengths > 0] - 1] = divisors[lengths > 0]
        coefficient, source = np.full(len(target) * _TERMS, zero), np.repeat(target, _TERMS)
        slots = np.arange(len(owner)) + ((ends - lengths) * _TERMS - (np.cumsum(counts) - counts))[owner]
        coefficient[slots], source[slots] = coefficients, sources
        columns = [target, divisor, coefficient.reshape(-1, _TERMS), source.reshape(-1, _TERMS)]
        idle = [0, zero + 1, *[zero] * _TERMS, *[0] * _TERMS]
        self.instructions, self._zero = np.vstack([idle, np.column_stack(columns), idle]).astype(np.uint32), zero

    def weights(self, c: Inexact[Array, " place"]) -> Planes:
        """For each instruction, the factor of its target and those of its sources."""
        places = np.column_stack([np.full(len(self.instructions), self._zero + 1), self.instructions[:, 2:-_TERMS]])
        signs = np.where(np.arange(1 + _TERMS), -1, 1).astype(np.int8)
        terms, divisors = (
            whole(tuple(plane.at[index].get(**UNCHECKED) for plane in planes(c)))
            for index in (places, self.instructions[:, 1:2])
        )
        return tuple(plane * signs for plane in _times(planes(terms), planes(_inverse(divisors))))

    def __call__(self, x: Rows, weights: Planes = ()) -> Rows:
        """Run the instructions on x. With no `weights`, the coefficients are in x too. This has no derivative."""
        return _primitive.bind(x, *weights, program=self)

    def chunks(self, c_is_x: bool) -> Int[np.ndarray, "chunk instruction"]:
        """The instructions' numbers in groups of one size, such that none needs a result of its own group."""
        written: defaultdict[int, int] = defaultdict(int)  # the last round that writes each place
        read: defaultdict[int, int] = defaultdict(int)
        rounds = defaultdict(list)
        for k, (target, divisor, *terms) in enumerate(self.instructions.tolist()):
            places = [target, *terms[_TERMS:]] + [divisor, *terms[:_TERMS]] * c_is_x
            written[target] = now = max(read[target], *(written[place] + 1 for place in places))
            read.update({place: max(read[place], now) for place in places})
            rounds[now].append(k)
        width = -(-len(self.instructions) // len(rounds))
        # To fill a group, its last instruction is repeated: each copy stores the same result.
        padded = [ks + ks[-1:] * (-len(ks) % width) for _, ks in sorted(rounds.items())]
        return np.concatenate(padded).reshape(-1, width)


def planes(z: Array) -> Planes:
    return (z.real, z.imag) if jnp.iscomplexobj(z) else (z,)


def whole(z: Planes) -> Array:
    return jax.lax.complex(*z) if len(z) == 2 else z[0]


def _times(a: Planes, b: Planes) -> Planes:
    return (a[0] * b[0],) if len(a) == 1 else (a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0])


def _row(z: Planes, index: Array) -> Array:
    return whole(tuple(_read(plane, index) for plane in z))


def _inverse(z: Array) -> Array:
    if not jnp.iscomplexobj(z):
        return 1 / z
    scale = 1 / (z.real**2 + z.imag**2)  # XLA's complex division is several times slower
    return jax.lax.complex(z.real * scale, -z.imag * scale)


def _cells(table: Array, k: Array) -> list[Array]:
    """Row k, read one entry at a time. XLA would first copy a row that is read whole."""
    sizes = (1, 1, *table.shape[2:])
    starts = ([k, *np.array([j] + [0] * (table.ndim - 2), k.dtype)] for j in range(table.shape[1]))
    return [jax.lax.dynamic_slice(table, start, sizes, allow_negative_indices=False)[0, 0] for start in starts]


def _work(instructions: Array, k: Array, x: Planes, weights: Planes) -> list[Planes]:
    """The result of instruction number k, as factors that are yet to be multiplied."""
    target, divisor, *terms = _cells(instructions, k)
    if weights:
        rows = zip((target, *terms[_TERMS:]), *(_cells(plane, k) for plane in weights), strict=True)
        first, *others = (whole(tuple(weight)) * _row(x, row) for row, *weight in rows)
        return [planes(sum(others, first))]
    total = _row(x, target)
    for a, b in zip(terms[:_TERMS], terms[_TERMS:], strict=True):
        total -= _row(x, a) * _row(x, b)
    return [planes(total), planes(_inverse(_row(x, divisor)))]


def _product(factors: list[Planes]) -> Planes:
    return planes(reduce(mul, map(whole, factors)))


def one_by_one(x: Rows, *weights: Array, program: Program) -> Rows:
    def loop(x: Planes, weights: Planes) -> Planes:
        instructions = jnp.asarray(program.instructions)

        def work(k: Any, x: Planes) -> list[Planes]:
            return _work(instructions, k, x, weights)

        # Each result is stored in the next turn. Within its own, XLA would first copy every row that the sum reads.
        def turn(k: Array, carry: tuple[Planes, list[Planes]]) -> tuple[Planes, list[Planes]]:
            rows = zip(carry[0], _product(carry[1]), strict=True)
            x = tuple(_write(plane, row, _cells(instructions, k)[0]) for plane, row in rows)
            return x, work(k + 1, x)

        start = x, work(np.uint32(0), x)
        return jax.lax.fori_loop(np.uint32(0), np.uint32(len(instructions) - 1), turn, start)[0]

    # XLA's compiler aborts on an unused argument, which a constant would become but for the barrier.
    result = jax.jit(loop)(*jax.lax.optimization_barrier((planes(x), weights)))
    return whole(as_one_kernel(result))


def in_chunks(x: Rows, *weights: Array, program: Program) -> Rows:
    instructions = jnp.asarray(program.instructions)

    def turn(x: Planes, chunk: Int[Array, " instruction"]) -> tuple[Planes, None]:
        rows = jax.vmap(lambda k: _product(_work(instructions, k, x, weights)))(chunk)
        return tuple(plane.at[instructions[chunk, 0]].set(row) for plane, row in zip(x, rows, strict=True)), None

    chunks = jnp.asarray(program.chunks(c_is_x=not weights), jnp.uint32)
    return whole(jax.lax.scan(turn, planes(x), chunks)[0])


def _in_lanes(arrays: tuple[Array, ...], axes: tuple[int | None, ...], *, program: Program) -> tuple[Rows, int]:
    def last(array: Array, axis: int | None) -> Array:
        return array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)

    def aligned(plane: Array, axis: int | None) -> Array:
        """Weights that all lanes share have no axis for them, since a reshape would be a copy at every solve."""
        if axis is None and plane.ndim == 2:
            return plane
        plane = last(plane, axis)
        return jnp.expand_dims(plane, range(2, 2 + x.ndim + 1 - plane.ndim))

    x, width = last(arrays[0], axes[0]), next(a.shape[k] for a, k in zip(arrays, axes, strict=True) if k is not None)
    x = jnp.broadcast_to(x, (*x.shape[:-1], width))
    return _primitive.bind(x, *map(aligned, arrays[1:], axes[1:]), program=program), x.ndim - 1


_primitive = jax.extend.core.Primitive("substitution")
_primitive.def_abstract_eval(lambda x, *weights, program: x)
_primitive.def_impl(jax.disable_jit(False)(jax.jit(_primitive.bind, static_argnames="program")))
batching.primitive_batchers[_primitive] = _in_lanes
mlir.register_lowering(_primitive, mlir.lower_fun(in_chunks, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(one_by_one, multiple_results=False), platform="cpu")
