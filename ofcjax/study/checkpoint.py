"""progress.json: how far each tuning of a study has come, so that a broken run can go on."""

import json

import numpy as np

from ofcjax.errors import InputError
from ofcjax.formats.text import read_text
from ofcjax.store.folder import OutputFolder, check_output_file
from ofcjax.store.summary import FORMAT_VERSION, strict_json
from ofcjax.study.identity import identity
from ofcjax.study.study import Study
from ofcjax.tune.descent import Check, Progress
from ofcjax.tune.figures import FIGURES

NAME = "progress.json"


class Checkpoint:
    """`runs` has the progress of the main tuning and of each point of a sweep, by name."""

    def __init__(self, study: Study, gains: int, folder: OutputFolder, resume: bool) -> None:
        self.folder, self.study, self.path = folder, _identity(study), folder.path / NAME
        if self.path.exists() and not folder.force:
            raise InputError(
                "holds an unfinished tuning. Give --resume to go on, or --force to start again.", folder.path
            )
        check_output_file(self.path, folder.force)
        self.runs = self._read(gains) if resume else {}

    def save(self, run: str, progress: Progress) -> None:
        self.runs[run] = progress
        self.folder.write(NAME, strict_json({"format_version": FORMAT_VERSION, "study": self.study, "runs": self.runs}))

    def _read(self, gains: int) -> dict[str, Progress]:
        if not self.path.exists():
            raise InputError(f"has no {NAME}, so there is nothing to resume. Leave out --resume.", self.folder.path)
        text = read_text(self.path)
        try:
            stored = json.loads(text)
            version, study = stored["format_version"], stored["study"]
            if version <= FORMAT_VERSION and study == self.study:
                return {name: _progress(run, gains) for name, run in stored["runs"].items()}
        except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError, RecursionError):
            raise InputError("is damaged. Give --force in place of --resume to start again.", self.path) from None
        cause = "by a later release" if version > FORMAT_VERSION else "from another study, or before this one changed"
        raise InputError(f"was made {cause}. Give --force in place of --resume to start again.", self.path)


def _identity(study: Study) -> dict:
    """Besides what decides each member's result, the number of members decides their split."""
    ensemble = study.settings.ensemble
    tune = study.settings.tune.model_dump(exclude_unset=True, exclude={"sweep_ramp_mw_per_s"})
    return identity(study) | {"members": ensemble and ensemble.members, "[tune]": tune}


def _progress(stored: dict, gains: int) -> Progress:
    def vector(values: list, size: int) -> np.ndarray:
        return np.asarray_chkfinite(values, float).reshape(size)

    def check(step: int, x: list, objective: float, violation: float, means: list) -> Check:
        return Check(int(step), vector(x, gains), float(objective), float(violation), vector(means, len(FIGURES)))

    checks = tuple(check(**each) for each in stored["checks"])
    x, momentum, variance = (vector(stored[key], gains) for key in ("x", "momentum", "variance"))
    integrals = vector(stored["integrals"], len(FIGURES) + 2)
    return Progress(checks[-1].step, x, momentum, variance, integrals, int(stored["level"]), checks)
