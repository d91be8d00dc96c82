"""Checking a study: its assumptions and stability, and a run through its events."""

from typing import NamedTuple

from ofcjax.analysis.check import Check, Problem, check
from ofcjax.analysis.rest import rest_warnings
from ofcjax.study.study import Study


class Checked(NamedTuple):
    study: str
    check: Check
    problems: list[Problem]
    warnings: tuple[str, ...]

    @property
    def status(self) -> str:
        return self.problems[0].status if self.problems else "ok"


def check_study(study: Study) -> Checked:
    """Test the start, and the equilibrium after the last event. If there are events, also run through them."""
    result = study.run() if study.events().tables else None
    trajectory = result.trajectory if result and not result.failure else None
    found = check(study.closed_loop(), study.events(), study.settings.run.until_s, study.case, trajectory)
    problems = [problem for assessment in found.assessments for problem in assessment.problems]
    if result and result.failure:
        problems.append(Problem(result.status, result.failure))
    warnings = *study.warnings, *rest_warnings(study.closed_loop(), study.case), *(result.warnings if result else ())
    return Checked(study.name, found, problems, warnings)
