"""All that is used of the inner interfaces of JAX and equinox, which may change in any release.

tests/solvers/test_inner.py tries each, and so tells which one a new release has broken.
"""

import copyreg
import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox._errors
import equinox.internal
import jax
import jax._src.compilation_cache
import jax._src.config
import jax._src.core
import jax._src.layout
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata

settings = jax._src.config.trace_context  # all that JAX itself traces a function again for
any_under_vmap = equinox.internal.unvmap_any  # whether it holds for any member, so that a `cond` stays one
nondifferentiable = equinox.internal.nondifferentiable
serialise, deserialise = serialize_executable.serialize, serialize_executable.deserialize_and_load

# JAX 0.12 compares this part of an array's type by identity, so a stored program must name it, and hold no copy.
copyreg.pickle(jax._src.layout.AutoLayoutSingleton, lambda _: "AutoLayout")

_TRACING = threading.RLock()


def is_tracing() -> bool:
    """Whether this thread is inside `jit`, `grad` or another transformation."""
    return not jax._src.core.trace_state_clean()


def scan_operands(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a traced scan's operands are constants, and how many are then carried."""
    if "num_consts" in params:  # before JAX 0.11
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def as_one_kernel(result: Any) -> Any:
    """The result of a `jit`, marked so that XLA compiles its loop whole, where it would dispatch each operation."""
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@contextmanager
def without_callbacks() -> Iterator[None]:
    """Equinox's run-time checks call back into Python, and a program that does so cannot be stored."""
    with _TRACING:
        before, equinox._errors.EQX_ON_ERROR = equinox._errors.EQX_ON_ERROR, "nan"  # type: ignore[attr-defined]
        try:
            yield
        finally:
            equinox._errors.EQX_ON_ERROR = before  # type: ignore[attr-defined]


def unwritten() -> Any:
    """A context in which JAX adds nothing to its own cache."""
    return jax._src.config.persistent_cache_min_compile_time_secs(math.inf)


@functools.cache
def watch_cache(damaged: Callable[[str], None], written: Callable[[str], None]) -> None:
    """Have JAX's own cache tell the file name of each entry that it writes, and of each that it cannot load.

    The latter is then a miss. Left alone, JAX warns of it in every run and never replaces it.
    """
    cache: Any = jax._src.compilation_cache
    get, put = cache.get_executable_and_time, cache.put_executable_and_time

    def get_or_miss(key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return get(key, *arguments, **keywords)
        except Exception:
            damaged(f"{key}-cache")
            return None, None

    def put_and_tell(key: str, *arguments: Any, **keywords: Any) -> None:
        put(key, *arguments, **keywords)
        written(f"{key}-cache")

    cache.get_executable_and_time, cache.put_executable_and_time = get_or_miss, put_and_tell


@functools.cache
def knows_option(name: str, value: Any) -> bool:
    """Whether this release of XLA has that option."""
    try:
        with unwritten():
            jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
