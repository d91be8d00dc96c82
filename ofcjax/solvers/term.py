"""The DAE as diffrax takes it.

Importing diffrax takes longer than a small study does, so the modules that need it are imported only while tracing.
"""

from collections.abc import Callable
from typing import Any

import diffrax

from ofcjax.solvers.dae import Line, Vector
from ofcjax.solvers.jacobian import linearise
from ofcjax.solvers.sparse import Matrix


class DAETerm(diffrax.AbstractTerm):
    """An index-1 DAE. `limit` is applied after each step, to keep states within their bounds.

    If F depends on time, it does so through the keyword `inputs` of `residual`. `line` gives their values at a time
    and their rates from then on. No step may pass a time at which those rates change.
    """

    residual: Callable[..., Vector]
    limit: Callable[[Vector], Vector]
    mass: Vector
    line: Callable[[Any], Line] | None = None

    def jacobian(self, y: Vector) -> Matrix:
        return linearise(self.residual, y)[1]

    def vf(self, t: Any, y: Vector, args: Any) -> Vector:
        return self.residual(y) if self.line is None else self.residual(y, inputs=self.line(t)[0])

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Vector, control: Any) -> Vector:
        return vf * control
