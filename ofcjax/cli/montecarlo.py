"""ofcjax montecarlo"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer import Option

from ofcjax.cli import terminal
from ofcjax.cli.cores import start_on_cores
from ofcjax.cli.options import Device, Force, Out, Precision, Set, StudyName, read_study, refuse_both
from ofcjax.cli.startup import importing, prepare_imports
from ofcjax.errors import InputError
from ofcjax.limits import MAX_MEMBERS
from ofcjax.report.words import Table

if TYPE_CHECKING:
    from ofcjax.ensemble.archive import Archive
    from ofcjax.ensemble.job import Chunk
    from ofcjax.results.member_table import MemberTable
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings
    from ofcjax.workflows import rare as searching
    from ofcjax.workflows.montecarlo import MonteCarlo

Count = Annotated[int | None, Option("--members", metavar="N", min=1, max=MAX_MEMBERS, help="Run the first N only.")]
Resume = Annotated[bool, Option("--resume", help="Compute only the members that --out still lacks.")]
Rare = Annotated[
    bool, Option("--rare", help="Estimate small chances by importance sampling, with the members as a budget of runs.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]
BatchSize = Annotated[
    int | None,
    Option(metavar="N", min=1, max=65_536, help="Members that a device runs at once; by default, what suits it."),
]

INTERRUPTED = 130

_DRAWS = "draws.csv"

Warn = Callable[[Sequence[str]], list[str]]


class _Written(NamedTuple):
    """What is left to say once the tables and the report are in the folder."""

    figures: dict[str, Any]
    outcome: str
    tables: list[Table]


def montecarlo(
    study_name: StudyName,
    out: Out,
    members: Count = None,
    rare: Rare = False,
    resume: Resume = False,
    force: Force = False,
    scheduler: Scheduler = None,
    changes: Set = None,
    device: Device = "auto",
    precision: Precision = "float64",
    batch_size: BatchSize = None,
) -> None:
    """Run every member of a study's [ensemble]."""
    refuse_both(resume, force)
    prepare_imports()
    start_on_cores("cpu" if scheduler else device, precision, 1 if scheduler else None)
    import jax

    from ofcjax.ensemble import cluster
    from ofcjax.ensemble.archive import Archive
    from ofcjax.ensemble.schedule import run_here
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings, write_summary
    from ofcjax.study.identity import identity, method
    from ofcjax.workflows import montecarlo as workflow

    if Archive.exists(out) and not (resume or force):
        raise InputError("holds an earlier run. Give --resume to go on with it, or --force to replace it.", out)
    resume = resume and Archive.exists(out)
    folder, timings = OutputFolder(out, force or resume), Timings(load_s=0, compile_s=0, compute_s=0, output_s=0)
    with timings.stage("load"), terminal.progress("Reading and checking"):
        study, search = read_study(study_name, changes), None
        if rare:
            from ofcjax.workflows import rare as searching

            search = searching.Rare(study, members, batch_size)
        planned = search.planned if search else workflow.montecarlo(study, members, batch_size)
        members, warnings, made_from = planned.members, list(planned.warnings), identity(study)
    if search:  # whose members depend on the budget and the criteria
        made_from["[ensemble]"] += f" --rare {members} {sorted(workflow.limits_of(study).items())}"
    if study.settings.judged_run(of_members=True) != study.settings.run:
        made_from["[run]"] += " for swing_ratio"
    archive = Archive(out, members, made_from | {"--precision": precision}, method(study))

    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        if resume:
            warnings += archive.resume()
        else:
            archive.begin()
        terminal.warn(warnings)
        run: workflow.Runner = run_here
        if client is None:
            hardware = {"device": jax.default_backend(), "devices": jax.device_count()}
        else:
            run = partial(cluster.run_on_cluster, client, partial(start_on_cores, device, precision))
            hardware = {"device": device, "workers": len(client.nthreads())}
            if not hardware["workers"]:
                terminal.warn([f"{scheduler} has no workers yet; the run starts when one joins"])
        computed = sum(map(len, archive.missing()))
        with importing("ofcjax.report.page"):
            chunks = _in_rounds(search, archive, run) if search else planned.chunks(archive.missing(), run)
            _store(chunks, archive, computed, timings)

    def warn(late: Sequence[str]) -> list[str]:
        """It gives all the warnings so far."""
        terminal.warn(late)
        warnings.extend(late)
        return warnings

    with timings.stage("output"), terminal.progress("Writing"):
        from ofcjax.report.ensemble import cost

        written = _write_rare(search, archive, folder, warn) if search else _write(planned, archive, folder, warn)
    figures = {"study": study.name, "precision": precision, **hardware, "members": members, "computed": computed}
    seed = study.ensemble.seed if study.ensemble.random else None
    write_summary(folder, "montecarlo", "ok", figures | written.figures, warnings=warnings, timings=timings, seed=seed)

    terminal.say(f"{study.name}: {written.outcome}")
    for header, rows in written.tables:
        terminal.table(rows, header)
        terminal.say()
    if computed:
        terminal.say(cost(computed, timings))
    terminal.say(f"Results are in {out}; open {out / 'report.html'}")


def _in_rounds(search: "searching.Rare", archive: "Archive", run: Any) -> Iterator["Chunk"]:
    for planned, span in search.rounds(archive.column, archive.rounds()):
        archive.keep_rounds(search.search.rounds)
        if missing := archive.missing(span):
            yield from planned.chunks(missing, run)


def _write(planned: "MonteCarlo", archive: "Archive", folder: "OutputFolder", warn: Warn) -> _Written:
    from ofcjax.ensemble.statistics import summarise
    from ofcjax.report import causes
    from ofcjax.report import ensemble as report
    from ofcjax.report.points import without_start
    from ofcjax.results.drivers import drivers
    from ofcjax.results.points import point_table
    from ofcjax.study.writing import write_study
    from ofcjax.workflows.montecarlo import busy_span_s

    study, limits = planned.study, planned.study.settings.limits(of_members=True)
    table, warnings = _write_members(planned, archive, folder), warn(planned.reservations(archive.column))
    found, outages = drivers(table.inputs, table.severity_hz), causes.outages(table)
    write_study(study, folder)
    statistics = summarise(archive.column, limits, report.is_sample(study), study.ensemble.per_year(planned.members))
    if points := study.ensemble.plan.points and point_table(study.ensemble, archive.column, limits):
        points.write(folder)
        warn(without_start(study, points))
    fan = busy_span_s(planned.job.like, study.settings.run.until_s), planned.job.times_s, archive.deviation_hz()
    report.ensemble_page(study, statistics, table, found, *fan, warnings, points).write(folder)
    figures: dict[str, Any] = {"statuses": statistics.statuses, "paths": statistics.paths, **statistics.spreads}
    figures |= {"secure": statistics.secure, "limits": statistics.chances, "worst": statistics.worst, "drivers": found}
    figures |= {"points": points.figures()} if points else {}
    outcome = report.outcome(study, statistics, outages, found, points)
    return _Written(figures, outcome, report.tables(statistics, table, outages))


def _write_rare(search: "searching.Rare", archive: "Archive", folder: "OutputFolder", warn: Warn) -> _Written:
    """The members are no sample of the study, so their metrics get no statistics."""
    import numpy as np

    from ofcjax.ensemble.statistics import summarise
    from ofcjax.report import rare as report
    from ofcjax.store.folder import RERUN
    from ofcjax.store.tables import write_columns
    from ofcjax.study.writing import write_study
    from ofcjax.workflows.rare import doubts

    planned, draws, chances = search.planned, search.search.draws, search.chances(archive.column)
    _write_members(planned, archive, folder)
    warnings = warn([*planned.reservations(archive.column), *doubts(chances)])
    with folder.writing(f"{RERUN}/{_DRAWS}") as path:
        header = "member", "weight", *(f"u{k + 1}" for k in range(draws.shape[1]))
        write_columns(path, header, [[np.arange(len(draws)), search.search.weights, *draws.T]])
    write_study(planned.study, folder, changes={("ensemble", "draws"): _DRAWS, ("ensemble", "members"): len(draws)})
    report.rare_page(planned.study, chances, counted := search.search.rounds[-1].size, warnings).write(folder)
    counts = summarise(archive.column, {}, sample=False)
    figures = {"statuses": counts.statuses, "paths": counts.paths, "limits": chances, "rare": True, "counted": counted}
    figures["most_likely_member"] = report.overall(chances).most_likely_member
    return _Written(figures, report.outcome(chances), [report.table(chances)])


def _write_members(planned: "MonteCarlo", archive: "Archive", folder: "OutputFolder") -> "MemberTable":
    from ofcjax.grid.case import BASE_MVA
    from ofcjax.results.member_inputs import member_inputs
    from ofcjax.results.member_table import write_member_table

    study, limits = planned.study, planned.study.settings.limits(of_members=True)
    archive.write_table(folder, limits)
    start_mw = BASE_MVA * study.plant.starts.own
    inputs = member_inputs(study.ensemble, planned.members, study.timeline, start_mw, study.settings.run.until_s)
    return write_member_table(folder, archive.column, inputs, study.case.frequency_hz, limits)


def _store(chunks: Iterator["Chunk"], archive: "Archive", count: int, timings: "Timings") -> None:
    """Compilation and computing are summed over the workers; `run_s` is the time on the wall."""
    try:
        with timings.stage("run"), terminal.progress("Members", count) as advance:
            for chunk in chunks:
                with timings.stage("output"):
                    archive.add(chunk)
                timings["compile_s"] = round(timings["compile_s"] + chunk.compile_s, 3)
                timings["compute_s"] = round(timings["compute_s"] + chunk.compute_s, 3)
                advance(chunk.size)
    except (KeyboardInterrupt, OSError) as error:
        stored = archive.members - sum(map(len, archive.missing()))
        terminal.error(f"stopped with {stored:,} of {archive.members:,} members stored. Give --resume to go on.")
        if isinstance(error, OSError):
            raise
        raise typer.Exit(INTERRUPTED) from None
