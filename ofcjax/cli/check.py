"""ofcjax check"""

from typing import Annotated

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Device, Set, StudyName, read_study
from ofcjax.cli.startup import start_jax


def check(
    study_name: StudyName,
    json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON, and nothing else.")] = False,
    changes: Set = None,
    device: Device = "auto",
) -> None:
    """Say whether a study will work: its assumptions, eigenvalues and delay margin."""
    start_jax(device)
    from ofcjax.report import check as words
    from ofcjax.report.run import describe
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
        terminal.say(f"{study.name}: {describe(study)}.")
        for assessment in checked.check.assessments:
            terminal.say(f"\n{words.title(assessment)}")
            terminal.table(words.finding_rows(assessment))
            if assessment.spectrum is not None:
                terminal.say()
                terminal.table(words.mode_rows(assessment.spectrum), words.MODE_HEADER)
                terminal.say("\n".join(f"  {line}" for line in words.remarks(assessment)))
        terminal.say("\n" + "\n".join(words.conclusion(checked)))
    for problem in checked.problems:
        terminal.error(f"{study.source.path}: {problem.message}")
    if checked.problems:
        raise typer.Exit(1)
