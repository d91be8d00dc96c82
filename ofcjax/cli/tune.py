"""ofcjax tune"""

import atexit
import os
import shlex
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ofcjax.cli import terminal
from ofcjax.cli.countdown import Countdown, countdown
from ofcjax.cli.options import Device, Force, Out, Set, StudyName, read_study, refuse_both
from ofcjax.cli.startup import start_jax

if TYPE_CHECKING:
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings
    from ofcjax.study.study import Study
    from ofcjax.tune.goal import Goal
    from ofcjax.workflows.tune import Findings, Tuned, Tuner

Resume = Annotated[bool, typer.Option("--resume", help="Go on with the tuning that is in --out.")]
Sweep = Annotated[
    bool, typer.Option("--sweep", help="Tune again under other limits on the ramp, and plot the trade-off.")
]
SweepMargin = Annotated[bool, typer.Option("--sweep-margin", help="The same for the limit on the delay margin.")]

_INTERRUPTED = 130  # the shell's status for Ctrl-C
# Reading a study compiles its Jacobian, which shows how large it is, how fast the machine, and how warm the cache.
_FIRST_GUESS_S, _FIRST_GUESS_LOADS = 50, 15


def tune(
    study_name: StudyName,
    out: Out,
    changes: Set = None,
    resume: Resume = False,
    sweep: Sweep = False,
    sweep_margin: SweepMargin = False,
    force: Force = False,
    device: Device = "auto",
) -> None:
    """Tune the controller's gains or the devices' parameters, and confirm them on unseen members."""
    refuse_both(resume, force)
    saved = [True] * resume  # not empty once --out holds progress of this tuning
    try:
        with countdown("Reading and checking") as clock:
            # The eigenvalue problems are small, and idle BLAS threads would spin on the cores that the runs need.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            start_jax(device)
            tuner, found = _tune(
                partial(read_study, study_name, changes), out, (resume, force), (sweep, sweep_margin), clock, saved
            )
    except KeyboardInterrupt:
        flags = ["--sweep"] * sweep + ["--sweep-margin"] * sweep_margin + ["--device", device] * (device != "auto")
        flags += [word for change in changes or () for word in ("--set", change)]
        command = shlex.join(["ofcjax", "tune", str(study_name), "--out", str(out), *flags, "--resume"])
        terminal.note(
            f"Interrupted. To go on from the last check: {command}"
            if saved
            else "Interrupted before the first check, so there is nothing for --resume. Run the same command again."
        )
        raise typer.Exit(_INTERRUPTED) from None
    _show(tuner, found, out)


def _tune(
    read: "Callable[[], Study]",
    out: Path,
    modes: tuple[bool, bool],
    sweeps: tuple[bool, bool],
    clock: Countdown,
    saved: list[bool],
) -> "tuple[Tuner, Findings]":
    from ofcjax.report import tuning as report
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings
    from ofcjax.workflows.checkpoint import Checkpoint
    from ofcjax.workflows.tune import Tuner, sweep_name

    folder, timings = OutputFolder(out, any(modes)), Timings()
    with timings.stage("load"):
        study = read()
        tuner = Tuner(study)
        checkpoint = Checkpoint(study, len(tuner.coordinates.start), folder, resume=modes[0])
        warnings = [*study.warnings, *tuner.warnings, *checkpoint.warnings, *study.precheck()]
        searches = 1 + tuner.sweep_size(*sweeps)
    terminal.warn(warnings)
    clock.expect(searches * (_FIRST_GUESS_S + _FIRST_GUESS_LOADS * timings["load_s"]))

    def run(goal: "Goal", name: str) -> "Tuned":
        def save(progress: Any) -> None:
            checkpoint.save(name, progress)
            saved.append(True)

        nonlocal searches
        stored, searches = checkpoint.runs.get(name), searches - 1
        title = "Tuning" if name == "tuned" else f"Tuning for {name}"
        clock.search(title, stored.step if stored else 0, tuner.section.steps, searches, tuner.starts)
        with timings.stage("train"):
            tuning = tuner.train(goal, stored, save, clock.step)
        clock.begin("Confirming")
        with timings.stage("confirm"):
            return tuner.confirm(tuning)

    goal = tuner.goal
    with _meanwhile(tuner.confirm_start):
        tuned = run(goal, "tuned")
    points = {
        name: {limit: run(goal.with_limit(name, limit), sweep_name(name, limit)) for limit in limits}
        for name, limits in tuner.sweep_limits(*sweeps).items()
    }
    clock.begin("Finding which gains matter")
    with timings.stage("sensitivity"):
        found = tuner.findings(tuned, points)
    terminal.warn(late := report.reservations(tuner, tuned))
    clock.begin("Writing")
    _write(tuner, found, folder, [*warnings, *late], timings)
    return tuner, found


@contextmanager
def _meanwhile(job: Callable[[], Any]) -> Iterator[None]:
    """Do a job on another core. It must be one that is done again if it fails, since its error is dropped."""

    def quietly() -> None:
        with suppress(Exception):
            job()

    (thread := threading.Thread(target=quietly, daemon=True)).start()
    try:
        yield
    except Exception:
        thread.join()
        raise
    except KeyboardInterrupt:
        # Compiled code cannot be stopped, and Python would crash if it shut down around it.
        atexit.register(lambda: thread.is_alive() and os._exit(_INTERRUPTED))
        raise
    thread.join()


def _write(tuner: "Tuner", found: "Findings", folder: "OutputFolder", warnings: list[str], timings: "Timings") -> None:
    from ofcjax.report.tuning_data import as_data, value_table
    from ofcjax.report.tuning_page import tuning_page
    from ofcjax.store.summary import write_summary
    from ofcjax.store.tables import write_csv
    from ofcjax.study import tuned_dyr
    from ofcjax.study.writing import settings_for, write_study
    from ofcjax.system.parameters import of_devices
    from ofcjax.workflows.tune import sweep_name

    study, results = tuner.study, {"tuned": found.tuned}
    results |= {
        sweep_name(name, limit): each for name, points in found.sweeps.items() for limit, each in points.items()
    }
    with timings.stage("write"):
        write_study(study, folder)
        for name, result in results.items():
            write_study(study, folder, f"{name}.toml", settings_for(result.tuning.parameters, study.settings))
        if (dynamics := study.settings.grid.dynamics) and of_devices(parameters := found.tuned.tuning.parameters):
            contents, late = tuned_dyr.tuned_dyr(study, dynamics, parameters)
            folder.write(tuned_dyr.NAME, contents)
            terminal.warn(late)
            warnings += late
        with folder.writing("tuned-values.csv") as path:
            write_csv(path, *value_table(tuner, found.tuned))
        tuning_page(tuner, found, warnings).write(folder)
    figures = as_data(tuner, found)
    status, seed = figures.pop("status"), tuner.section.seed
    write_summary(folder, "tune", status, figures, warnings=warnings, timings=timings, seed=seed)


def _show(tuner: "Tuner", found: "Findings", out: Path) -> None:
    from ofcjax.report import tuning as report
    from ofcjax.report.run import describe

    study, confirmation = tuner.study, found.tuned.confirmation
    terminal.say(f"{study.name}: {describe(study)}.\n{report.judged_on(tuner)}")
    tables = [
        (report.COMPARISON_HEADER, report.comparison_rows(confirmation)),
        (report.MARGIN_HEADER, report.margin_rows(confirmation)),
        (report.LIMIT_HEADER, report.limit_rows(confirmation)),
        *(report.sweep_table(name, points) for name, points in found.sweeps.items()),
    ]
    for header, rows in tables:
        terminal.table(rows, header)
        terminal.say()
    if not confirmation.holds:
        terminal.error(f"{study.source.path}: {report.outcome(tuner, found)} What was found is in {out}.")
        raise typer.Exit(1)
    terminal.say(f"{report.outcome(tuner, found)}\nThe study is {out / 'tuned.toml'}; open {out / 'report.html'}")
