"""progress.json: how far each tuning of a study has come, so that a broken run can go on."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ofcjax.errors import InputError
from ofcjax.formats.text import read_text
from ofcjax.store.folder import OutputFolder, atomic, check_output_file
from ofcjax.store.summary import strict_json
from ofcjax.study.identity import identity, method
from ofcjax.study.study import Study
from ofcjax.tune.figures import FIGURES
from ofcjax.tune.gradient import UNSHARED
from ofcjax.tune.progress import LIMITS, AdamState, Check, Progress, SQPState, Status
from ofcjax.tune.sqp import STAGES

NAME = "progress.json"
# Version 1 knew only Adam, and its checks judged neither delays nor outages. Up to 4 there were fewer figures.
FORMAT_VERSION = 5
_EARLIER_FIGURES = {1: 5, 2: 5, 3: 8, 4: 13}

_WITHOUT_MARGINS = "by a release that kept no delay margin and tried no outage"
_JUDGED_AGAIN = "Its gains are judged again under today's limits and equations, and the search goes on from the last."


class Checkpoint:
    """`runs` has the progress of the main tuning and of each point of a sweep, by name."""

    def __init__(self, study: Study, gains: int, folder: OutputFolder, resume: bool) -> None:
        self.folder, self.study, self.path = folder, _identity(study), folder.path / NAME
        self.method, self.warnings = method(study), list[str]()
        if self.path.exists() and not folder.force:
            raise InputError(
                "holds an unfinished tuning. Give --resume to go on, or --force to start again.", folder.path
            )
        check_output_file(self.path, folder.force)
        self._other = self._other_study()
        if self._other and (kept := self._kept(self.study)).exists():
            self.path = kept
        self.runs = self._read(gains) if resume else {}

    def save(self, run: str, progress: Progress) -> None:
        if self._other:  # that tuning can still be resumed, should this one break off
            with atomic(self._other[0]) as temporary:
                temporary.write_bytes(self._other[1])
            self._other = None
        self.runs[run] = progress
        stored = {"format_version": FORMAT_VERSION, "study": self.study, "method": self.method, "runs": self.runs}
        self.folder.write(NAME, strict_json(stored))

    def _other_study(self) -> tuple[Path, bytes] | None:
        """If the folder holds the progress of another study: where to keep that, and its contents."""
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            if (study := json.loads(contents := self.path.read_bytes())["study"]) != self.study:
                return self._kept(study), contents
        return None

    def _kept(self, study: dict) -> Path:
        digest = hashlib.sha256(json.dumps(study, sort_keys=True).encode()).hexdigest()
        return self.folder.until_finished(f"progress-{digest[:16]}.json")

    def _read(self, gains: int) -> dict[str, Progress]:
        if not self.path.exists():
            raise InputError(f"has no {NAME}, so there is nothing to resume. Leave out --resume.", self.folder.path)
        text = read_text(self.path)
        try:
            stored = json.loads(text)
            version, study = stored["format_version"], stored["study"]
            if version <= FORMAT_VERSION and study == self.study:
                runs = {name: _migrated(run, version) for name, run in stored["runs"].items()}
                cause = _WITHOUT_MARGINS if version == 1 else self.method.difference(stored["method"])
                if cause:
                    self.warnings.append(f"{self.path} was made {cause}. {_JUDGED_AGAIN}")
                    runs = {name: run | {"status": "unjudged"} for name, run in runs.items()}
                return {name: _progress(run, gains) for name, run in runs.items()}
        except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError, RecursionError):
            raise InputError("is damaged. Give --force in place of --resume to start again.", self.path) from None
        cause = "by a later release" if version > FORMAT_VERSION else "from another study, or before this one changed"
        raise InputError(f"was made {cause}. Give --force in place of --resume to start again.", self.path)


def _identity(study: Study) -> dict:
    """Besides what decides each member's result, the number of members decides their split."""
    ensemble = study.settings.ensemble
    tune = study.settings.tune.model_dump(exclude_unset=True, exclude={"sweep_ramp_mw_per_s", "sweep_delay_margin_s"})
    return identity(study) | {"members": ensemble and ensemble.members, "[tune]": tune}


def _migrated(run: dict, version: int) -> dict:
    def widened(values: list) -> list:
        known = _EARLIER_FIGURES[version]
        return [*values[:known], *[0] * (len(FIGURES) - known), *values[known:]]

    if version < 2:
        state = {"momentum": run["momentum"], "variance": run["variance"], "integrals": [*run["integrals"], 0, 0]}
        run = run | {"state": state, "watched": []}
    if version < 5:
        state = {
            key: widened(value) if key in ("integrals", "penalties") else value for key, value in run["state"].items()
        }
        run = run | {"state": state, "checks": [check | {"means": widened(check["means"])} for check in run["checks"]]}
        run = {"reach": None, "retreats": 0, "starts": []} | run
    return run


def _progress(stored: dict, gains: int) -> Progress:
    def array(values: Any, *shape: int) -> np.ndarray:
        return np.asarray_chkfinite(values, float).reshape(shape)

    def check(step: int, x: list, objective: float, violation: float, means: list, credit: float = 0.0) -> Check:
        return Check(
            int(step), array(x, gains), float(objective), float(violation), array(means, len(FIGURES)), float(credit)
        )

    def adam(momentum: list, variance: list, integrals: list) -> AdamState:
        return AdamState(array(momentum, gains), array(variance, gains), array(integrals, len(LIMITS)))

    def sqp(hessian: list, radius: float, penalties: list, stage: int, steps: int) -> SQPState:
        np.linalg.cholesky(matrix := array(hessian, gains, gains))
        stage = range(len(STAGES)).index(stage)
        return SQPState(matrix, float(array(radius)), array(penalties, len(LIMITS)), stage, int(steps))

    checks, state = tuple(check(**each) for each in stored["checks"]), stored["state"]
    if not checks or stored["status"] not in get_args(Status) or stored["level"] not in range(UNSHARED + 1):
        raise ValueError("no search is in this state")
    where = int(stored["step"]), array(stored["x"], gains), int(stored["level"])
    watched = tuple(map(int, stored["watched"]))
    reach = stored["reach"] and np.array([np.inf if each is None else float(each) for each in stored["reach"]])
    state = (sqp if "hessian" in state else adam)(**state)
    starts = tuple(range(1, len(checks) + 1)[k - 1] for k in stored["starts"])
    guarded = None if reach is None else reach.reshape(gains), int(stored["retreats"])
    return Progress(*where, checks, watched, state, stored["status"], *guarded, starts)
