"""The findings of `ofcjax check`, in words and as data."""

import math
from typing import Any

from ofcjax.analysis.check import Assessment, Check
from ofcjax.analysis.finding import Verdict
from ofcjax.analysis.modes import Mode, Spectrum
from ofcjax.analysis.names import listed
from ofcjax.report.words import count
from ofcjax.store.summary import FORMAT_VERSION
from ofcjax.workflows.check import Checked

MODE_HEADER = ("Real (1/s)", "Frequency (Hz)", "Damping", "States that take the largest part")

_HOLDS = {Verdict.HOLDS: True, Verdict.FAILS: False, Verdict.NOT_APPLICABLE: None}
_SLOWEST_SHOWN = 3
_NEEDED = ("A1", "A3", "flows")  # the findings without which a study fails; the others concern only the theorem
_TOPICS = {
    "A1": "Communication (A1)",
    "A2": "Convex costs (A2)",
    "A3": "Capacity (A3)",
    "A4": "Convex potential (A4)",
    "A5": "Bounded transient (A5)",
    "C1": "Passive governors (C1)",
    "C2": "Passive exciters (C2)",
    "flows": "Limits on flows",
    "limits": "No unit at a limit",
    "model": "The paper's model",
    "tau": "Bound on tau",
}
_PROBLEMS = {
    "infeasible": "the controlled units cannot meet the load",
    "disconnected": "the links do not join all the controlled units",
    "congested": "the controlled units cannot hold the limits on flows",
    "no-equilibrium": "no equilibrium was found",
    "unstable": "it is unstable",
    "loss-of-synchronism": "the machines lose synchronism",
    "collapse": "the voltage collapses",
}


def title(assessment: Assessment) -> str:
    when = assessment.when[0].upper() + assessment.when[1:]
    if assessment.spectrum is None:
        return f"{when}: no equilibrium was found"
    return f"{when}: {'stable' if assessment.spectrum.stable else 'unstable'} at {assessment.frequency_hz:.4f} Hz"


def verdict(checked: Checked) -> list[str]:
    """Whether the study will work, and what that rests on."""
    found = checked.check
    if checked.problems:
        causes = dict.fromkeys(_PROBLEMS.get(problem.status, "the run breaks down") for problem in checked.problems)
        return [f"The study fails the check: {listed(list(causes))}."]
    last = found.assessments[-1]
    lines = ["The study is feasible and stable."]
    if found.end:
        lines.append(f"It rides through its events, and the frequency comes to rest at {last.frequency_hz:.4f} Hz.")
    if modes := [mode for each in found.assessments if each.spectrum for mode in each.spectrum.least_damped]:
        mode = min(modes, key=lambda mode: mode.damping_ratio)
        damping = f"{100 * mode.damping_ratio:z.1f} %"
        lines.append(f"Its least damped oscillation, at {mode.frequency_hz:.2f} Hz, has {damping} damping.")
    if (margin := min(each.delay_margin_s or math.inf for each in found.assessments)) < math.inf:
        lines.append(f"It stays stable with messages delayed by up to {margin:.3g} s.")
    return lines + _interim(found)


def need_rows(assessment: Assessment) -> list[tuple[str, str, str]]:
    """What a study must have in order to work."""
    return [
        (_topic(finding.name), "FAILS" if finding.fails else "ok", finding.message)
        for finding in assessment.findings.values()
        if finding.name in _NEEDED and finding.verdict != Verdict.NOT_APPLICABLE
    ]


def theorem(checked: Checked) -> str:
    """What the paper's theorem adds to the verdict."""
    if checked.check.theorem_applies:
        return "The paper's stability theorem applies: its conditions are met."
    return (
        "The paper's stability theorem does not apply, which is no fault of the study. Its conditions are sufficient "
        "and not necessary, and the verdict above does not rest on them."
        if not checked.problems
        else "The paper's stability theorem does not apply. Its conditions are sufficient and not necessary."
    )


def condition_groups(found: Check) -> dict[str, list[tuple[str, str]]]:
    """The theorem's other conditions under headings, each once, with its figures wherever they differ."""
    groups: dict[str, list[tuple[str, str]]] = {"Met": [], "Beyond what the theorem covers": [], "Not called for": []}
    met, beyond, idle = groups.values()
    outside = {name for each in found.assessments for name in each.outside_theorem}
    for name in sorted({name for each in found.assessments for name in each.findings} - set(_NEEDED)):
        own = {
            when: each.findings[name]
            for when, each in zip(("at the start", "at the end"), found.assessments, strict=False)
            if name in each.findings
        }
        verdicts, messages = {each.verdict for each in own.values()}, {each.message for each in own.values()}
        texts = [f"{when}, {each.message}" for when, each in own.items()] if len(messages) > 1 else list(messages)
        if name in outside or (Verdict.FAILS in verdicts and name != "limits"):
            group = beyond
        else:
            group = met if Verdict.HOLDS in verdicts and Verdict.FAILS not in verdicts else idle
        group += [("" if k else _topic(name), text) for k, text in enumerate(texts)]
    return {heading: rows for heading, rows in groups.items() if rows}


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


def notes(checked: Checked) -> list[str]:
    found = checked.check
    interim = _interim(found)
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
        "verdict": " ".join(verdict(checked)),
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


def _interim(found: Check) -> list[str]:
    return [f"Note: for a time {line}" for line in found.interim]


def _topic(name: str) -> str:
    return _TOPICS.get(name, name)
