"""Running the members of a study's [ensemble]."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ofcjax.analysis.feasibility import assumption_warnings
from ofcjax.analysis.modes import unstable_start
from ofcjax.analysis.rest import rest_warnings
from ofcjax.engine.choice import Settings, guarded
from ofcjax.ensemble.job import Chunk, Job
from ofcjax.ensemble.schedule import Schedule, run_here
from ofcjax.errors import InputError
from ofcjax.results.reserve import reserve_at_nadir
from ofcjax.results.verdict import alarms
from ofcjax.study.study import Study
from ofcjax.system.events import Events
from ofcjax.system.member import Variation, member

_FAN_SPACINGS_S = 0.1, 0.2  # the second still has two samples in each period of a swing of 2.5 Hz
_FAN_TIMES = 64, 4096  # the fewest and the most in each of two stretches
_GLIMPSE = 256  # members, whose events show what happens, and when
_TRANSIENT_S = 8.0

Runner = Callable[[Job, Schedule], Iterator[Chunk]]


class MonteCarlo(NamedTuple):
    """A run that is planned. Its members are computed as its `chunks` are read."""

    study: Study
    members: int
    job: Job
    warnings: list[str]

    def chunks(self, missing: Iterable[range] | None = None, run: Runner = run_here) -> Iterator[Chunk]:
        """Those of the members at these positions, or of all."""
        return run(
            self.job, Schedule(self.job, self.study.ensemble, [range(self.members)] if missing is None else missing)
        )

    def reservations(self, column: Callable[[str], np.ndarray]) -> tuple[str, ...]:
        """The warnings that only the results can give."""
        loop = self.job.loop
        return reserve_at_nadir(loop, self.study.case, column("nadir_hz")) + alarms(loop, column, limits_of(self.study))


def montecarlo(study: Study, members: int | None = None, width: int | None = None) -> MonteCarlo:
    """Plan the first so many members, or all. `width` is the number in one batch."""
    count = len(study.ensemble) if members is None else members
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"members is {count}, but must be at least 1")
    with study.source.at("ensemble"):
        study.ensemble.require(count)
    run, loop = study.settings.judged_run(of_members=True), study.closed_loop()
    warnings = [*study.warnings, *study.ensemble.warnings]
    warnings += assumption_warnings(loop, study.events(), run.until_s, study.case) + rest_warnings(loop, study.case)
    if mode := unstable_start(loop, study.case):
        warnings.append(
            f"the start point is unstable, with an eigenvalue of {mode}. Every member takes the adaptive path, since "
            "long steps could hide the growth. `ofcjax check` tells more."
        )
    settings, ensemble = guarded(loop, Settings(run.until_s, run.band_hz, run.tolerance, run.solver)), study.ensemble
    _, events, factors = ensemble.members(_GLIMPSE if ensemble.endless else min(_GLIMPSE, len(ensemble)))
    like = member(events, factors and Variation({}, {}))
    job = Job(loop, study.plant.variation, settings, fan_times(events, run.until_s), count, like, width)
    return MonteCarlo(study, count, job, warnings)


def busy_span_s(glimpse: Events, until_s: float) -> tuple[float, float]:
    """From the first event until the last one's transient is over."""
    events_s = np.concatenate([np.ravel(times) for times in glimpse.instants])
    events_s = events_s[events_s < until_s] if (events_s < until_s).any() else np.zeros(1)
    return events_s.min(), min(events_s.max() + _TRANSIENT_S, (events_s.min() + until_s) / 2)


def fan_times(glimpse: Events, until_s: float) -> Float[np.ndarray, " time"]:
    """0, then close together over that span, and then further apart."""
    busy_s, calm_s = busy_span_s(glimpse, until_s)
    busy, calm = (
        np.linspace(first_s, last_s, np.clip(math.ceil((last_s - first_s) / spacing_s) + 1, *_FAN_TIMES))
        for first_s, last_s, spacing_s in zip((busy_s, calm_s), (calm_s, until_s), _FAN_SPACINGS_S, strict=True)
    )
    return np.concatenate([[0], busy, calm[1:]])


def limits_of(study: Study) -> dict[str, float]:
    return study.settings.limits(of_members=True)
