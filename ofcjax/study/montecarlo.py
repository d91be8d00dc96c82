"""From a study to the job that runs its members, and to what identifies their results."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ofcjax.analysis.feasibility import assumption_warnings
from ofcjax.analysis.modes import unstable_start
from ofcjax.ensemble.job import Job
from ofcjax.formats.text import read_bytes
from ofcjax.store.method import Method
from ofcjax.study.custom import module_beside
from ofcjax.study.section import Section
from ofcjax.study.study import Study
from ofcjax.system.simulate import TOLERANCE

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
    return Job(loop, study.variants, run.until_s, fan_times(study), options), warnings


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


def identity(study: Study) -> dict[str, str]:
    """A digest of each section that bears on a member's result, with the contents of the files that it names.

    Comments, paths, [tune], the limits and the number of members may all change without making it another study.
    The form of the swing equation is left to `method`, since its default has changed.
    """
    sections = _plain(study.settings)
    for section, key in (("ensemble", "limits"), ("ensemble", "members"), ("run", "sample_s"), ("grid", "swing")):
        sections.get(section, {}).pop(key, None)
    if controller := study.settings.controller:
        sections["controller"] |= controller.own_keys
        if module := module_beside(controller.kind, study.source):
            sections["controller"]["kind"] = [_plain(module), controller.kind.partition(":")[2]]
    names = [name for name in type(study.settings).model_fields if name != "tune"]
    texts = {name: json.dumps(sections.get(name) or None, sort_keys=True, default=str) for name in names}
    return {f"[{name}]": _digest(text.encode()) for name, text in texts.items()}


def method(study: Study) -> Method:
    groups = study.closed_loop().devices.groups
    models = {type(group.model).__name__: len(group.members) for group in groups}
    remote = {
        f"{type(g.model).__name__} with a remote bus": len(g.remote) - g.remote.count(None) for g in groups if g.remote
    }
    return Method(study.settings.grid.swing_form, models | remote)


def _plain(value: Any) -> Any:
    """Only the keys that the file sets, so that a later release's new keys leave a digest as it is."""
    if isinstance(value, Section):
        return {key: _plain(inner) for key, inner in value if key in value.model_fields_set}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if isinstance(value, Path):
        return _digest(read_bytes(value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:32]
