"""`jit` whose programs outlive the process, and are compiled or loaded while Python goes on to trace the next."""

import copy
import functools
import gc
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from ofcjax.limits import share_of_mappings_used, usable_cores
from ofcjax.solvers import inner, programs

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

Effort = Literal["least", "some", "full"]

# XLA's older code generator takes half the time, and without LLVM's passes half as much again. Each makes slower code.
_OLDER = {"xla_cpu_use_fusion_emitters": False}
OPTIONS: dict[Effort, dict[str, Any]] = {
    "least": _OLDER | {"xla_backend_optimization_level": 0},
    "some": _OLDER | {"xla_backend_optimization_level": 1},
    # XLA would hand small reductions too to a library, or split them into trees. Both are slow across lanes.
    "full": {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
    },
}

_ARRAYS = (np.ndarray, np.generic, jax.Array)
_COMPILERS = ThreadPoolExecutor(min(usable_cores(), 8), "compiler")
_this_thread = threading.local()
_IN_MEMORY: list[dict] = []  # the programs of each function
_CROWDED = 0.5  # of the mappings that a process may have


class Fixed:
    """An argument that many calls share, and which is therefore taken apart only once."""

    def __init__(self, value: Any) -> None:
        tree, others, arrays = _split(value)
        self.value, self.arrays, self.form = value, arrays, (tree, others, tuple(map(_kind, arrays)))
        self._hash = hash(self.form)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.form == other.form

    def without_arrays(self) -> "Fixed":
        """Equal to this, but it keeps no memory."""
        bare = copy.copy(self)
        bare.value, bare.arrays = None, []
        return bare


class _Program(NamedTuple):
    """From arrays to arrays, and the rest of the function's result."""

    code: Future
    tree: Any
    others: tuple
    kinds: list[tuple]  # the shape and the type of each array


def jit(function: F, effort: Effort = "least") -> F:
    """As `equinox.filter_jit`, which it is while JAX is tracing. On a CPU, only what runs for long repays `effort`.

    The first argument may be given as `Fixed`.
    """
    plain, known, locks = eqx.filter_jit(function), dict[tuple, _Program](), dict[tuple, threading.Lock]()
    _IN_MEMORY.append(known)

    @functools.wraps(function)
    def call(first: Any, *args: Any, **keywords: Any) -> Any:
        if _interpreted():
            return plain(first.value if isinstance(first, Fixed) else first, *args, **keywords)
        first, rest = first if isinstance(first, Fixed) else Fixed(first), Fixed((args, keywords))
        key, arrays = (first, rest, inner.settings()), first.arrays + rest.arrays
        if (program := known.get(key)) is None:
            key = (first.without_arrays(), rest.without_arrays(), key[2])
            with locks.setdefault(key, threading.Lock()):
                program = known[key] = known.get(key) or _program(function, (first.form, rest.form), arrays, effort)
        if getattr(_this_thread, "rehearsing", False):
            return _joined(program.tree, program.others, [np.zeros(*kind) for kind in program.kinds])
        return _joined(program.tree, program.others, program.code.result()(arrays))

    return call  # type: ignore[return-value]


@functools.cache
def stage(function: F, effort: Effort) -> F:
    """`jit`, such that all who ask for one function share its programs."""
    return jit(function, effort)


@contextmanager
def rehearsal() -> Iterator[None]:
    """Within it, each call only starts the compiling of its program, and gives zeros."""
    _this_thread.rehearsing = True
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _this_thread.rehearsing = False


def remembered(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """For a function of one tree of arrays: its last result serves again if the values are the same."""
    last: list[Any] = [None]

    @functools.wraps(function)
    def call(tree: Any) -> T:
        given = Fixed(tree)
        key = given.form, [np.asarray(array).tobytes() for array in given.arrays]
        if (known := last[0]) is None or known[0] != key:
            last[0] = known = key, function(tree)
        return known[1]

    return call


def make_room() -> None:
    """Let go of all compiled code, if there is too much. Each kernel takes mappings, and XLA aborts if none is left."""
    if share_of_mappings_used() > _CROWDED:
        for known in _IN_MEMORY:
            known.clear()
        jax.clear_caches()
        gc.collect()


def _interpreted() -> bool:
    settings: Any = jax.config
    return inner.is_tracing() or settings.jax_disable_jit or settings.jax_debug_nans


def _program(function: Callable, form: tuple, arrays: list, effort: Effort) -> _Program:
    make_room()
    devices, key = _devices(arrays), programs.key_of(function, form, effort)
    store = programs.store() if key else None
    options = OPTIONS[effort] if devices[0].platform == "cpu" else {}

    def lowered() -> tuple[Any, tuple]:
        return _lowered(function, form, arrays, programs.name_for(function, store), own_code=key is not None)

    def compiled(lowered: Any, result: tuple) -> Any:
        with inner.unwritten() if store else nullcontext():
            code = lowered.compile({name: value for name, value in options.items() if inner.knows_option(name, value)})
        if key and store:
            programs.write(store, key, code, result)
        return code

    if key and store and (found := programs.read(store, key)):
        code, result = found
        return _Program(_COMPILERS.submit(lambda: programs.loaded(code, devices) or compiled(*lowered())), *result)
    traced, result = lowered()
    return _Program(_COMPILERS.submit(compiled, traced, result), *result)


def _lowered(function: Callable, form: tuple, arrays: list, name: str, own_code: bool) -> tuple[Any, tuple]:
    found: list[Any] = []

    def flat(arrays: list) -> list:
        given = iter(arrays)
        first, (args, keywords) = (_joined(tree, others, given) for tree, others, _ in form)
        tree, others, results = _split(function(first, *args, **keywords))
        found[:] = tree, others, [(result.shape, result.dtype) for result in results]
        # A weak type would give the program that takes this result another form.
        return [x.astype(x.dtype) if getattr(x, "weak_type", False) else x for x in results]

    flat.__name__ = name
    with inner.without_callbacks() if own_code else nullcontext():  # a user's own checks stay as they are
        return jax.jit(flat).lower(arrays), tuple(found)


def _split(value: Any) -> tuple[Any, tuple, list]:
    """Its structure; its other leaves with their types, as 1, 1.0 and True are traced differently; and its arrays."""
    leaves, tree = jax.tree.flatten(value)
    others = tuple([None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves])
    return tree, others, [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]


def _joined(tree: Any, others: tuple, arrays: Iterable) -> Any:
    given = iter(arrays)
    return tree.unflatten([next(given) if other is None else other[1] for other in others])


def _kind(array: Any) -> tuple:
    if isinstance(array, np.ndarray | np.generic):
        return array.shape, jax.dtypes.canonicalize_dtype(array.dtype), False, None
    return array.shape, array.dtype, array.weak_type, array.sharding if array.committed else None


def _devices(arrays: list) -> list[Any]:
    for array in arrays:
        if getattr(array, "committed", False):
            mesh = getattr(array.sharding, "mesh", None)
            return list(array.devices() if mesh is None else mesh.devices.flat)
    return list(jax.device_put(0).devices())
