"""ofcjax paper"""

import typer

from ofcjax.cli import terminal
from ofcjax.cli.options import Device, Force, Out
from ofcjax.cli.startup import start_jax


def paper(out: Out, force: Force = False, device: Device = "auto") -> None:
    """Reproduce the paper's tables and figures, and test its claims."""
    start_jax(device)
    from ofcjax.paper.claims import claims
    from ofcjax.paper.experiments import plan, run_experiments
    from ofcjax.paper.page import cost_of_lags, outcome, paper_page
    from ofcjax.store.folder import OutputFolder
    from ofcjax.store.summary import Timings, write_summary

    folder, timings = OutputFolder(out, force), Timings()
    with timings.stage("run"), terminal.progress("Compiling and simulating", len(plan())) as advance:
        experiments = run_experiments(advance)
    runs = experiments.runs
    failures = [f"{name}: {run.failure}" for name, run in runs.items() if run.failure]
    with timings.stage("write"), terminal.progress("Drawing"):
        found = claims(experiments)
        paper_page(experiments, found, failures).write(folder)
    figures = {"claims": found, "runs": {name: {"status": run.status, **run.metrics} for name, run in runs.items()}}
    write_summary(folder, "paper", "failed" if failures else "ok", figures, warnings=failures, timings=timings)

    for claim in found:
        terminal.say(f"  {'yes' if claim.reproduced else 'no '}  {claim.claim} {claim.computed}")
    terminal.say(f"{outcome(found)}\n{cost_of_lags(runs)}\nOpen {out / 'report.html'}")
    for failure in failures:
        terminal.error(failure)
    if failures:
        raise typer.Exit(1)
