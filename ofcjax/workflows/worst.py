"""Between a study and the search for the worst placement of a change of load."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ofcjax.errors import InputError
from ofcjax.study.study import Study


def candidates(study: Study, numbers: Sequence[int]) -> list[int]:
    """The positions of these buses or, if none is named, of all that draw power."""
    if numbers:
        return [study.names.bus(number) for number in dict.fromkeys(numbers)]
    if not (loaded := np.flatnonzero(np.sum(study.closed_loop().active_load, axis=0) > 0).tolist()):
        raise InputError("has no bus with load. Name the candidates with --bus.", study.source.path)
    return loaded


def as_events(numbers: Sequence[int], mw: Float[np.ndarray, " candidate"]) -> list[dict[str, Any]]:
    """A placement as a study's [[events]]."""
    steps = zip(numbers, mw.tolist(), strict=True)
    return [{"kind": "load-step", "time_s": 0.0, "bus": bus, "mw": amount} for bus, amount in steps if amount]
