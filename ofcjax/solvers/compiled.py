"""`jit` whose programs outlive the process, so that a later run neither traces nor compiles them.

JAX's own cache is looked up by the traced program, and tracing is most of the wait. These are looked up by all that
decides that program: the function, its static arguments, the shapes, this package's source, and the machine.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import FunctionType
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh, Sharding

from ofcjax.cache import Cache, limit_bytes, usual_folder
from ofcjax.solvers import inner

F = TypeVar("F", bound=Callable[..., Any])

_LIBRARIES = (jax, jaxlib, eqx, np, scipy)
_KNOWN_CODE = {"ofcjax", "builtins", "copyreg", "diffrax", *(library.__name__ for library in _LIBRARIES)}


Effort = Literal["least", "some", "full"]

# XLA's older code generator takes half the time, and without LLVM's passes half as much again. Each makes slower code.
_OLDER = {"xla_cpu_use_fusion_emitters": False}
OPTIONS: dict[Effort, dict[str, Any]] = {
    "least": _OLDER | {"xla_backend_optimization_level": 0},
    "some": _OLDER | {"xla_backend_optimization_level": 1},
    "full": {},
}


def jit(function: F, effort: Effort = "least") -> F:
    """As `equinox.filter_jit`, which it is while JAX is tracing. On a CPU, only what runs for long repays `effort`."""
    plain, programs, locks = eqx.filter_jit(function), dict[tuple, Any](), dict[tuple, threading.Lock]()

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        settings: Any = jax.config
        if inner.is_tracing() or settings.jax_disable_jit or settings.jax_debug_nans:
            return plain(*args, **keywords)
        tree, others, arrays = _split((args, keywords))
        form = (tree, others, tuple(map(_kind, arrays)), settings.jax_enable_x64, str(settings.jax_default_device))
        with locks.setdefault(form, threading.Lock()):
            if form not in programs:
                programs[form] = _program(function, form, arrays, effort)
        program, tree, others = programs[form]
        return _joined(tree, others, program(arrays))

    return call  # type: ignore[return-value]


def jit_fully(function: F) -> F:
    return jit(function, "full")


def _program(function: Callable, form: tuple, arrays: list, effort: Effort) -> tuple:
    """The program from arrays to arrays; the structure of the function's result; and its other leaves."""
    key = _key(function, (form, effort))
    if key is None or (store := _store()) is None:
        return _compile(function, form, arrays, effort, function.__name__, own_code=key is not None)
    if found := _load(store, key, arrays):
        return found
    # A program that came from JAX's cache would be stored without its machine code. A new name is never found there.
    with inner.unwritten():
        name = f"{function.__name__}_{uuid.uuid4().hex}"
        program, tree, others = _compile(function, form, arrays, effort, name, own_code=True)
    with _as_compiling(), suppress(Exception):  # one that calls back into Python cannot be stored
        outline = tree.unflatten([0] * tree.num_leaves)  # equinox's modules survive pickling, but not their structures
        store.put(key, pickle.dumps((inner.serialise(program), outline, others)))
    return program, tree, others


def _load(store: Cache, key: str, arrays: list) -> tuple | None:
    devices = _devices(arrays)
    with _as_compiling(), suppress(Exception):  # whatever keeps it from loading, compiling gives the same program
        if stored := store.get(key):
            _load_lapack()
            (code, inputs, outputs), outline, others = pickle.loads(stored)
            program = inner.deserialise(code, inputs, outputs, devices[0].client, devices)
            return program, jax.tree.structure(outline), others
    return None


@contextmanager
def _as_compiling() -> Iterator[None]:
    """So that those who listen to JAX's events do not count this block as computing."""
    start_s = time.time()
    yield
    jax.monitoring.record_event_time_span("/jax/core/compile/stored_program", start_s, time.time())


def _compile(function: Callable, form: tuple, arrays: list, effort: Effort, name: str, own_code: bool) -> tuple:
    found: list[Any] = []

    def flat(arrays: list) -> list:
        args, keywords = _joined(form[0], form[1], arrays)
        tree, others, results = _split(function(*args, **keywords))
        found[:] = tree, others
        return results

    flat.__name__ = name
    with inner.without_callbacks() if own_code else nullcontext():  # a user's own checks stay as they are
        lowered = jax.jit(flat).lower(arrays)
    options = OPTIONS[effort] if _devices(arrays)[0].platform == "cpu" else {}
    return lowered.compile({key: value for key, value in options.items() if inner.knows_option(key, value)}), *found


def _split(value: Any) -> tuple[Any, tuple, list]:
    """Its structure; its other leaves with their types, as 1, 1.0 and True are traced differently; and its arrays."""
    leaves, tree = jax.tree.flatten(value)
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return tree, others, [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]


def _joined(tree: Any, others: tuple, arrays: list) -> Any:
    given = iter(arrays)
    return tree.unflatten([next(given) if other is None else other[1] for other in others])


def _store() -> Cache | None:
    """In JAX's own folder, if it has a local one."""
    settings: Any = jax.config
    folder = settings.jax_compilation_cache_dir
    if not settings.jax_enable_compilation_cache:
        return None
    return _store_in(None if not folder or "://" in str(folder) else folder, os.environ.get("OFCJAX_CACHE_DIR"))


@functools.cache
def _store_in(folder: str | None, chosen: str | None) -> Cache | None:
    try:
        place = Path(folder) if folder else usual_folder(chosen)
        return Cache(place / "programs", limit) if place and (limit := limit_bytes()) else None
    except (OSError, RuntimeError) as error:
        warnings.warn(f"programs are traced again in every run, as {error}", stacklevel=1)
        return None


def _kind(array: Any) -> tuple:
    placed = getattr(array, "committed", False)
    return array.shape, array.dtype, getattr(array, "weak_type", False), array.sharding if placed else None


def _devices(arrays: list) -> list[Any]:
    for array in arrays:
        if getattr(array, "committed", False):
            mesh = getattr(array.sharding, "mesh", None)
            return list(array.devices() if mesh is None else mesh.devices.flat)
    return list(jax.device_put(0).devices())


class _Description(pickle.Pickler):
    """Pickle names a class or a function and leaves out its code. That is enough only where the key covers the code."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Mesh):
            return repr(value.devices.tolist()), value.axis_names
        if isinstance(value, Sharding | np.dtype):
            return repr(value)
        if isinstance(value, type | FunctionType) and value.__module__.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{value} may have changed, or may read anything, when it is next traced")
        if derived := {name for name, each in vars(type(value)).items() if isinstance(each, functools.cached_property)}:
            return type(value), {name: each for name, each in vars(value).items() if name not in derived}
        return None


def _key(function: Callable, form: tuple) -> str | None:
    """None if the program depends on code from elsewhere, such as a user's controller."""
    settings = {name: str(value) for name, value in jax.config.values.items() if "cache" not in name}
    variables = os.environ.get("XLA_FLAGS")
    devices = [(device.platform, device.device_kind, device.client.platform_version) for device in jax.local_devices()]
    description = _Description(file := io.BytesIO())
    description.fast = True  # so that equal values give equal bytes, whether or not they are one object
    try:
        description.dump(
            (function.__module__, function.__qualname__, form, sorted(settings.items()), variables, devices)
        )
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return f"{function.__name__.strip('_')}-{hashlib.sha256(_installation() + file.getvalue()).hexdigest()}"


@functools.cache
def _installation() -> bytes:
    """A digest of this package's source, the libraries' versions and the processor's instructions."""
    processor = platform.machine()
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor += "".join(line for line in lines if line.startswith(("model name", "flags", "Features")))
    except OSError:
        processor += platform.processor() + platform.node()
    versions = [each.__version__ for each in _LIBRARIES], importlib.metadata.version("diffrax")
    digest = hashlib.sha256(repr((sys.version, processor, versions)).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it. A stored program would otherwise call a null pointer."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


_installation()  # now, since the files may be edited while the code that was read from them still runs
