"""ofcjax simulate"""

from typing import Annotated

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Device, Force, Out, Precision, Set, StudyName, read_study
from ofcjax.cli.startup import importing, start_jax

Member = Annotated[int | None, typer.Option(metavar="K", min=0, help="Replay member K of [ensemble].")]

_FOR_WRITING = ("ofcjax.report.page", "h5netcdf")


def simulate(
    study_name: StudyName,
    out: Out,
    member: Member = None,
    force: Force = False,
    changes: Set = None,
    device: Device = "auto",
    precision: Precision = "float64",
) -> None:
    """Run one study through its events, and judge it by its criteria."""
    start_jax(device, precision)
    from ofcjax.engine.simulate import warm_up
    from ofcjax.report.words import describe, metric_rows
    from ofcjax.results.disturbances import disturbances
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings, write_summary
    from ofcjax.study.writing import write_study

    folder, timings = OutputFolder(out, force), Timings()
    with timings.stage("load"), terminal.progress("Reading"):
        study = read_study(study_name, changes)
        study = study if member is None else study.member(member)
        events, warnings = study.events(), list(study.warnings)
        if not events.tables:
            warnings.append("the study has no [[events]], so nothing will move")
        warm_up(study.closed_loop(), events, study.settings.judged_run(of_members=False))
    with importing(*_FOR_WRITING):
        with timings.stage("load"), terminal.progress("Compiling and checking"):
            warnings += study.precheck(events)
        terminal.warn(warnings)
        with timings.stage("run"), terminal.progress("Simulating"):
            result = study.run(events)
    terminal.warn(result.warnings)
    warnings += result.warnings
    with timings.stage("write"), terminal.progress("Writing"):
        from ofcjax.report import run as report

        result.write(folder)
        write_study(study, folder)
        each = disturbances(result, study.settings.run.band_hz)
        report.run_page(study, result, each, warnings).write(folder)
    figures = {
        "failure": result.failure,
        "study": study.name,
        "precision": precision,
        "end_s": result.end_s,
        "final_frequency_hz": float(result.trajectory.frequency_hz[-1]),
        **result.metrics,
        "steps": result.steps,
        "disturbances": each,
        "secure": result.secure,
        "broken": result.broken,
        "actions": result.actions,
        "batteries": result.batteries,
    }
    figures |= {} if member is None else {"member": member}
    write_summary(folder, "simulate", result.status, figures, warnings=warnings, timings=timings)

    if result.failure:
        terminal.error(f"{study.source.path}: {result.failure} What was computed is in {out}.")
        raise typer.Exit(1)
    terminal.say(f"{study.name}: {describe(study)}.\n{report.outcome(result, each)}")
    if each:
        terminal.table(report.disturbance_rows(each), report.DISTURBANCE_HEADER)
        terminal.say("Over the whole run:")
    terminal.table(metric_rows(result.metrics))
    terminal.say(f"Results are in {out}; open {out / 'report.html'}")
    if result.broken:
        terminal.error(f"{study.source.path}: {report.verdict(result)}")
        raise typer.Exit(1)
