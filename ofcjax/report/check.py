"""The findings of `ofcjax check`, in words and as data."""

import math
from typing import Any

from ofcjax.analysis.check import Assessment
from ofcjax.analysis.finding import Verdict
from ofcjax.analysis.modes import Mode, Spectrum
from ofcjax.analysis.names import listed
from ofcjax.report.words import count
from ofcjax.store.summary import FORMAT_VERSION
from ofcjax.workflows.check import Checked

MODE_HEADER = ("Real (1/s)", "Frequency (Hz)", "Damping", "States that take the largest part")

_HOLDS = {Verdict.HOLDS: True, Verdict.FAILS: False, Verdict.NOT_APPLICABLE: None}
_SLOWEST_SHOWN = 3


def title(assessment: Assessment) -> str:
    when = assessment.when[0].upper() + assessment.when[1:]
    if assessment.spectrum is None:
        return f"{when}: no equilibrium was found"
    return f"{when}: {'stable' if assessment.spectrum.stable else 'unstable'} at {assessment.frequency_hz:.4f} Hz"


def finding_rows(assessment: Assessment) -> list[tuple[str, str, str]]:
    short = {Verdict.NOT_APPLICABLE: "n/a"}
    return [(f.name, short.get(f.verdict, f.verdict.value), f.message) for f in assessment.findings.values()]


def mode_rows(spectrum: Spectrum) -> list[tuple[str, str, str, str]]:
    """The least damped modes, and then the slowest of the others."""
    modes = (*spectrum.least_damped, *spectrum.slowest[:_SLOWEST_SHOWN])
    return list(dict.fromkeys(map(_mode_row, modes)))


def remarks(assessment: Assessment) -> list[str]:
    spectrum, margin = assessment.spectrum, assessment.delay_margin_s
    assert spectrum is not None
    lines = [f"Left out: {count(spectrum.neutral, 'zero eigenvalue')} that the loop has by construction."]
    if spectrum.undetermined:
        lines.append(
            "There are further zero eigenvalues: the equilibrium is one of many, and the run's history picks it."
        )
    if not spectrum.complete:
        lines.append("The grid is too large for every eigenvalue: these come from a search up to 16 Hz.")
    if margin:
        lines.append(f"Delay margin: {margin:.3g} s." if margin < math.inf else "No delay upsets this equilibrium.")
    return lines


def conclusion(checked: Checked) -> list[str]:
    verdict = "The study fails the check." if checked.problems else "The study is feasible and stable."
    return [verdict, *notes(checked)]


def notes(checked: Checked) -> list[str]:
    found = checked.check
    interim = [f"Note: for a time {line}" for line in found.interim]
    if found.theorem_applies:
        return [*interim, "The paper's stability theorem applies."]
    outside = sorted({name for assessment in found.assessments for name in assessment.outside_theorem})
    reason = f"see {listed(outside, len(outside))}" if outside else "there is no equilibrium"
    caveat = "" if checked.problems else " Its conditions are sufficient, not necessary."
    return [*interim, f"Note: the paper's stability theorem does not apply ({reason}).{caveat}"]


def as_data(checked: Checked) -> dict[str, Any]:
    """What `--json` prints."""
    found = checked.check
    return {
        "format_version": FORMAT_VERSION,
        "command": "check",
        "study": checked.study,
        "status": checked.status,
        "stable": all(each.spectrum is not None and each.spectrum.stable for each in found.assessments),
        "theorem_applies": found.theorem_applies,
        "problems": [problem.message for problem in checked.problems],
        "notes": notes(checked),
        "warnings": checked.warnings,
        "start": _assessment(found.start),
        "end": found.end and _assessment(found.end),
    }


def _assessment(assessment: Assessment) -> dict[str, Any]:
    spectrum = assessment.spectrum
    return {
        "when": assessment.when,
        "frequency_hz": assessment.frequency_hz,
        "stable": spectrum and spectrum.stable,
        "assumptions": {
            name: {"holds": _HOLDS[finding.verdict], "message": finding.message, **finding.figures}
            for name, finding in assessment.findings.items()
        },
        "least_damped_modes": [_mode(mode) for mode in spectrum.least_damped] if spectrum else [],
        "slowest_modes": [_mode(mode) for mode in spectrum.slowest] if spectrum else [],
        "every_eigenvalue_computed": spectrum and spectrum.complete,
        "neutral_modes": spectrum and spectrum.neutral,
        "undetermined_modes": spectrum and spectrum.undetermined,
        "delay_margin_s": assessment.delay_margin_s,
    }


def _mode(mode: Mode) -> dict[str, Any]:
    return {
        "real_per_s": mode.eigenvalue.real,
        "frequency_hz": mode.frequency_hz,
        "damping_ratio": mode.damping_ratio,
        "participation": mode.participants,
    }


def _mode_row(mode: Mode) -> tuple[str, str, str, str]:
    states = ", ".join(mode.participants)
    return f"{mode.eigenvalue.real:+.4f}", f"{mode.frequency_hz:.3f}", f"{100 * mode.damping_ratio:z.1f} %", states
