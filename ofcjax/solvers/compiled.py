"""`jit` whose programs outlive the process, so that a later run neither traces nor compiles them.

JAX's own cache is looked up by the traced program, and tracing is most of the wait. These are looked up by all that
decides that program: the function, its static arguments, the shapes, this package's source, and the machine.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable
from jax.sharding import Mesh, Sharding

from ofcjax.cache import Cache, limit_bytes

F = TypeVar("F", bound=Callable[..., Any])

_LIBRARIES = (jax, jaxlib, eqx, diffrax, np, scipy)
_KNOWN_CODE = {"ofcjax", "builtins", "copyreg", *(library.__name__ for library in _LIBRARIES)}


def jit(function: F) -> F:
    """As `equinox.filter_jit`, which it is while JAX is tracing, or has no folder for its cache."""
    plain, programs, locks = eqx.filter_jit(function), dict[tuple, Any](), dict[tuple, threading.Lock]()

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if (store := _store()) is None:
            return plain(*args, **keywords)
        tree, others, arrays = _split((args, keywords))
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return plain(*args, **keywords)
        form = (tree, others, tuple(map(_kind, arrays)), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        with locks.setdefault(form, threading.Lock()):
            if form not in programs:
                key = _key(function, form)
                programs[form] = key and (_load(store, key, arrays) or _compile(store, key, function, form, arrays))
        if not programs[form]:
            return plain(*args, **keywords)
        program, tree, others = programs[form]
        return _joined(tree, others, program(arrays))

    return call  # type: ignore[return-value]


def _load(store: Cache, key: str, arrays: list) -> tuple | None:
    start_s, devices = time.time(), _devices(arrays)
    if stored := store.get(key):
        with suppress(Exception):  # whatever keeps it from loading, compiling gives the same program
            _load_lapack()
            (code, inputs, outputs), outline, others = pickle.loads(stored)
            program = serialize_executable.deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
            jax.monitoring.record_event_time_span("/jax/core/compile/stored_program", start_s, time.time())
            return program, jax.tree.structure(outline), others
    return None


def _compile(store: Cache, key: str, function: Callable, form: tuple, arrays: list) -> tuple:
    """The program from arrays to arrays; the structure of the function's result; and its other leaves."""
    found: list[Any] = []

    def flat(arrays: list) -> list:
        args, keywords = _joined(form[0], form[1], arrays)
        tree, others, results = _split(function(*args, **keywords))
        found[:] = tree, others
        return results

    # A program that came from JAX's cache would be stored without its machine code. A new name is never found there.
    flat.__name__ = name = f"{function.__name__}_{uuid.uuid4().hex}"
    program, (tree, others) = jax.jit(flat).lower(arrays).compile(), found
    with suppress(Exception):  # one that calls back into Python cannot be stored
        for copy in store.folder.parent.glob(f"jit_{name}-*"):
            copy.unlink()
        outline = tree.unflatten([0] * tree.num_leaves)  # equinox's modules survive pickling, but not their structures
        store.put(key, pickle.dumps((serialize_executable.serialize(program), outline, others)))
    return program, tree, others


def _split(value: Any) -> tuple[Any, tuple, list]:
    """Its structure; its other leaves with their types, as 1, 1.0 and True are traced differently; and its arrays."""
    leaves, tree = jax.tree.flatten(value)
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return tree, others, [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]


def _joined(tree: Any, others: tuple, arrays: list) -> Any:
    given = iter(arrays)
    return tree.unflatten([next(given) if other is None else other[1] for other in others])


def _store() -> Cache | None:
    settings: Any = jax.config
    folder = settings.jax_compilation_cache_dir
    if not folder or "://" in str(folder) or not settings.jax_enable_compilation_cache:
        return None
    return None if settings.jax_disable_jit or settings.jax_debug_nans else _store_in(folder)


@functools.cache
def _store_in(folder: str) -> Cache | None:
    try:
        return Cache(Path(folder, "programs"), limit) if (limit := limit_bytes()) else None
    except OSError as error:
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
    variables = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR")]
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
    digest = hashlib.sha256(repr((sys.version, processor, [each.__version__ for each in _LIBRARIES])).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it. A stored program would otherwise call a null pointer."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


_installation()  # now, since the files may be edited while the code that was read from them still runs
