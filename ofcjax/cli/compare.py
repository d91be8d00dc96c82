"""ofcjax compare"""

from typing import Annotated

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Device, Force, Out, Set, StudyName, read_study
from ofcjax.cli.startup import start_jax

Against = Annotated[
    list[str] | None,
    typer.Option("--against", metavar="KIND", help="A rival, such as agc. Repeat it for more; by default all five."),
]
Steps = Annotated[
    int | None,
    typer.Option("--steps", min=0, max=100_000, help="The most steps of tuning for each; 0 keeps the gains as given."),
]


def compare(
    study_name: StudyName,
    out: Out,
    changes: Set = None,
    against: Against = None,
    steps: Steps = None,
    force: Force = False,
    device: Device = "auto",
) -> None:
    """Tune each controller alike, and run the same events under each."""
    start_jax(device)
    from ofcjax.report import compare as report
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings, write_summary
    from ofcjax.study.controllers import KINDS
    from ofcjax.study.writing import settings_for, write_study
    from ofcjax.workflows import compare as contests

    contests.require_built_in(against or (), "--against")
    folder, timings = OutputFolder(out, force), Timings()
    with timings.stage("load"), terminal.progress("Reading and checking"):
        study = read_study(study_name, changes)
        warnings = [*study.warnings, *study.precheck()]
    terminal.warn(warnings)
    with timings.stage("run"), terminal.progress("Compiling, tuning and simulating") as advance:
        contest = contests.compare(study, against or (), steps, lambda: advance(1))
    terminal.warn(contest.warnings)
    warnings += contest.warnings
    with timings.stage("write"), terminal.progress("Writing"):
        write_study(study, folder)
        for kind, entry in contest.entries.items():
            name = f"{kind if kind in KINDS else 'own'}.toml"
            write_study(entry.study, folder, name, settings_for(entry.tuned, study.settings))
        report.compare_page(study, contest, warnings).write(folder)
    figures = {"study": study.name, **report.as_data(contest)}
    status, seed = "ok" if contest.ranking else "failed", study.settings.tune.seed
    write_summary(folder, "compare", status, figures, warnings=warnings, timings=timings, seed=seed)

    terminal.say(f"{study.name}: {report.method(contest)}")
    terminal.table(report.rows(contest), report.header(contest))
    terminal.say(f"{report.outcome(contest)}\nOpen {out / 'report.html'}")
    if not contest.ranking:
        raise typer.Exit(1)
