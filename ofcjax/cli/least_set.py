"""ofcjax least-set"""

from typing import Annotated

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Force, Out, Set, StudyName, read_study
from ofcjax.cli.startup import start_jax

Count = Annotated[int | None, typer.Option("--members", metavar="N", min=1, help="Judge on the first N only.")]


def least_set(
    study_name: StudyName, out: Out, members: Count = None, force: Force = False, changes: Set = None
) -> None:
    """Find the fewest of a study's units that need control."""
    start_jax("cpu")
    from ofcjax.report import least_set as report
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings, write_summary
    from ofcjax.study.writing import write_study
    from ofcjax.workflows import least_set as workflow

    folder, timings = OutputFolder(out, force), Timings()
    with timings.stage("load"), terminal.progress("Reading and checking"):
        study = read_study(study_name, changes)
    with timings.stage("run"), terminal.progress("Searching"):
        found = workflow.least_set(study, members, terminal.say)
    terminal.warn(found.warnings)
    with timings.stage("write"), terminal.progress("Writing"):
        write_study(study, folder)
        if found.study:
            write_study(found.study, folder, "least-set.toml")
        report.least_set_page(study, found).write(folder)
    figures = {"study": study.name, "candidates": study.labels.units, "units": found.units, "members": found.members}
    figures |= {"obstacle": found.obstacle, "rejected": found.rejected}  # type: ignore[dict-item]
    write_summary(
        folder, "least-set", "ok" if found.study else "no-set", figures, warnings=found.warnings, timings=timings
    )

    if not found.study:
        terminal.error(f"{study.source.path}: {report.outcome(study, found)}")
        raise typer.Exit(1)
    terminal.say(f"{report.outcome(study, found)}\n{out / 'least-set.toml'} is that study; open {out / 'report.html'}")
