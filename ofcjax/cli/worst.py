"""ofcjax worst-case"""

import math
from typing import Annotated

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Device, Force, Out, Set, StudyName, read_study
from ofcjax.cli.startup import start_jax

Total = Annotated[
    float, typer.Option("--total-mw", metavar="MW", help="The whole change of load; negative for a drop.")
]
Most = Annotated[float, typer.Option("--max-bus-mw", metavar="MW", help="The most at one bus.", show_default=False)]
Buses = Annotated[list[int] | None, typer.Option("--bus", help="A candidate; repeat it. By default, all with load.")]
Starts = Annotated[int, typer.Option(min=1, max=1000, help="From how many placements to search.")]
Seed = Annotated[int, typer.Option(min=0, help="Of the random placements.")]


def worst_case(
    study_name: StudyName,
    total_mw: Total,
    out: Out,
    max_bus_mw: Most = math.inf,
    bus: Buses = None,
    starts: Starts = 8,
    seed: Seed = 0,
    force: Force = False,
    changes: Set = None,
    device: Device = "auto",
) -> None:
    """Find where a change of load deepens the dip most."""
    start_jax(device)
    from ofcjax.report import worst as report
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings, write_summary
    from ofcjax.study.writing import write_study
    from ofcjax.workflows import worst

    folder, timings = OutputFolder(out, force), Timings()
    with timings.stage("load"), terminal.progress("Reading and checking"):
        study = read_study(study_name, changes)
    with timings.stage("run"), terminal.progress("Searching", starts) as advance:
        numbers, found, replay, warnings = worst.worst_case(
            study, total_mw, bus or (), max_bus_mw, starts, seed, terminal.warn, lambda: advance(1)
        )
    events = replay.source.data["events"]
    with timings.stage("write"), terminal.progress("Writing"):
        write_study(study, folder)
        write_study(replay, folder, "worst.toml")
        report.worst_page(study, numbers, found, warnings).write(folder)
    figures = {"study": study.name, "total_mw": total_mw, "max_bus_mw": max_bus_mw, "buses": numbers, "starts": starts}
    figures |= {"dip_hz": found.worst.dip_hz, "even_dip_hz": found.even.dip_hz, "events": events, "runs": found.runs}
    write_summary(
        folder, "worst-case", found.worst.status.label, figures, warnings=warnings, timings=timings, seed=seed
    )

    terminal.table(report.placement_rows(numbers, found), report.HEADER)
    if found.worst.status:
        terminal.error(f"{study.source.path}: {report.outcome(found)} {out / 'worst.toml'} replays it.")
        raise typer.Exit(1)
    terminal.say(f"{report.outcome(found)}\n{out / 'worst.toml'} replays it; open {out / 'report.html'}")
