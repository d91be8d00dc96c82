"""From a study to the job that runs its members."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ofcjax.analysis.feasibility import assumption_warnings
from ofcjax.analysis.modes import unstable_start
from ofcjax.config.run import TOLERANCE
from ofcjax.ensemble.job import Job
from ofcjax.study.study import Study

_FAN_TIMES = 64  # in each of two stretches
_GLIMPSE = 256  # members, whose events show when things happen
_TRANSIENT_S = 5.0


def plan(study: Study, width: int | None = None) -> tuple[Job, list[str]]:
    """The job, and warnings. `width` is that of `MemberSolver`."""
    run, loop = study.settings.run, study.closed_loop()
    warnings = [*study.warnings, *study.ensemble.warnings]
    warnings += assumption_warnings(loop, study.events(), run.until_s, study.case)
    options: dict[str, Any] = {"band_hz": run.band_hz, "solver": run.solver, "width": width}
    if "tolerance" in run.model_fields_set:
        options["tolerance"] = run.tolerance
    if mode := unstable_start(loop, study.case):
        options.setdefault("tolerance", TOLERANCE)
        warnings.append(
            f"the start point is unstable, with an eigenvalue of {mode}. Every member takes the adaptive path, since "
            "long steps could hide the growth. `ofcjax check` tells more."
        )
    if run.solver == "auto" and (mode or run.tolerance < TOLERANCE):
        options["solver"] = "adaptive"
    return Job(loop, study.plant.variant, run.until_s, fan_times(study), options), warnings


def fan_times(study: Study) -> Float[np.ndarray, " time"]:
    """0, then close together from the first event until the last one's transient is over, and then further apart."""
    until_s, ensemble = study.settings.run.until_s, study.ensemble
    glimpse = ensemble.members(_GLIMPSE if ensemble.ids is None else min(_GLIMPSE, len(ensemble)))
    events_s = np.concatenate([np.ravel(times) for times in glimpse.events.instants])
    events_s = events_s[events_s < until_s] if (events_s < until_s).any() else np.zeros(1)
    calm_s = min(events_s.max() + _TRANSIENT_S, (events_s.min() + until_s) / 2)
    busy, calm = np.linspace(events_s.min(), calm_s, _FAN_TIMES), np.linspace(calm_s, until_s, _FAN_TIMES)
    return np.concatenate([[0], busy, calm[1:]])


def limits_of(study: Study) -> dict[str, float]:
    return study.settings.ensemble.limits.model_dump(exclude_none=True) if study.settings.ensemble else {}
