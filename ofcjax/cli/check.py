"""ofcjax check"""

from typing import TYPE_CHECKING, Annotated

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Device, Set, StudyName, read_study
from ofcjax.cli.startup import start_jax

if TYPE_CHECKING:
    from ofcjax.workflows.check import Checked


def check(
    study_name: StudyName,
    json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON, and nothing else.")] = False,
    changes: Set = None,
    device: Device = "auto",
) -> None:
    """Say whether a study will work: its assumptions, eigenvalues and delay margin."""
    start_jax(device)
    from ofcjax.report import check as words
    from ofcjax.report.words import describe
    from ofcjax.store.summary import strict_json
    from ofcjax.workflows.check import check_study

    with terminal.progress("Reading"):
        study = read_study(study_name, changes)
    terminal.warn(study.warnings)
    with terminal.progress("Checking"):
        checked = check_study(study)
    if json:
        terminal.say(strict_json(words.as_data(checked)).rstrip())
    else:
        terminal.say("\n".join(words.verdict(checked)))
    for problem in checked.problems:
        terminal.error(f"{study.source.path}: {problem.message}")
    if not json:
        terminal.warn(warning for warning in checked.warnings if warning not in study.warnings)
        terminal.say(f"\n{study.name}: {describe(study)}.")
        _details(checked)
    if checked.problems:
        raise typer.Exit(1)


def _details(checked: "Checked") -> None:
    from ofcjax.report import check as words

    for assessment in checked.check.assessments:
        terminal.say(f"\n{words.title(assessment)}")
        if rows := words.need_rows(assessment):
            terminal.table(rows)
            terminal.say()
        if assessment.spectrum is not None:
            terminal.table(words.mode_rows(assessment.spectrum), words.MODE_HEADER)
            terminal.say("\n".join(f"  {line}" for line in words.remarks(assessment)))
    terminal.say(f"\n{words.theorem(checked)}")
    for heading, conditions in words.condition_groups(checked.check).items():
        terminal.say(f"\n{heading}:")
        terminal.table(conditions)
