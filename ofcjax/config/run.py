"""[run]: how long, how finely and with which solver."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ofcjax.config.section import BadKey, BusPair, Positive, Section
from ofcjax.limits import MAX_DURATION_S, MAX_SAMPLES

BAND_HZ = 0.005
TOLERANCE = 1e-4
_FOR_SWINGS = 1e-5

Solver = Literal["auto", "adaptive", "kvaerno5"]


class RunSection(Section):
    """But for `lines`, the keys are those of `simulate`, so `simulate(loop, events, **dict(section))` works."""

    until_s: Annotated[float, Field(gt=0, le=MAX_DURATION_S)] = 30.0
    """The length of the run."""
    sample_s: Positive = 0.04
    """The spacing of the stored trajectory. It affects neither the solver's steps nor the metrics."""
    band_hz: Positive = BAND_HZ
    """How near its nominal value the frequency must stay to count as settled."""
    solver: Solver = "auto"
    """`"auto"` takes a fast path wherever one is accurate enough. `"adaptive"` gives every run to Rodas5P, which is
    slower. `"kvaerno5"` is diffrax's own solver, which serves as a slow cross-check."""
    tolerance: Annotated[float, Field(ge=1e-12, le=0.1)] = TOLERANCE
    """The error allowed in the system frequency, in Hz, for single runs and members alike. The errors allowed in
    powers, voltages and all else are in proportion to it."""
    lines: Annotated[list[BusPair], Field(max_length=1000)] = Field(default_factory=list)
    """The lines whose flows are written to the trajectory. Each is measured at the first bus named, over all its
    circuits."""

    def __iter__(self) -> Any:
        return (pair for pair in super().__iter__() if pair[0] != "lines")

    def judging(self, metrics: Collection[str]) -> Self:
        """For runs that are judged by these. A fast path damps small swings, which would then seem to die away."""
        if "swing_ratio" not in metrics:
            return self
        solver = "adaptive" if self.solver == "auto" else self.solver
        return self.model_copy(update={"solver": solver, "tolerance": min(self.tolerance, _FOR_SWINGS)})

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if (samples := self.until_s / self.sample_s) > MAX_SAMPLES:
            raise BadKey(f"{samples:,.0f} samples are more than the limit of {MAX_SAMPLES:,}", "sample_s")
        return self
