"""Figures that need no peer: cost against grid size, waiting at the command line, and the use of the core."""

import compileall
from pathlib import Path

import jax
import numpy as np

import ofcjax
from benchmarks.common import IMAGES, UNTIL_S, command, load_step_study, montecarlo, on_cores, print_row, timed
from ofcjax.report.style import plot
from ofcjax.system.batch import ladder_for, simulate_batch, step_schedule

SIZES = {"case_ACTIVSg500": 1024, "case_ACTIVSg2000": 256, "case_ACTIVSg10k": 96}  # and the members of each


def size(folder: Path) -> None:
    """Computing alone: with so few members the report would be much of the whole."""
    print_row(["grid", "buses", "ms a member", "fast path", "peak memory (MB)", "load (s)", "compilation (s)"], True)
    figures = []
    for grid, members in SIZES.items():
        study = load_step_study(grid, folder)
        _, summary, peak_mb = montecarlo(study, members)
        buses, timings = len(ofcjax.load_study(study).labels.buses), summary["timings"]
        figures.append((buses, 1000 * timings["compute_s"] / members, peak_mb))
        cells = [f"{buses:,}", f"{figures[-1][1]:.3g}", f"{summary['paths'].get('fast', 0) / members:.0%}"]
        print_row([grid, *cells, f"{peak_mb:.0f}", f"{timings['load_s']:.0f}", f"{timings['compile_s']:.0f}"])
    buses, ms, peak_mb = np.transpose(figures)
    time_power, memory_power = (np.log(y[-1] / y[0]) / np.log(buses[-1] / buses[0]) for y in (ms, peak_mb))
    print(f"\nTime a member grows as buses^{time_power:.2f}, and the process's memory as buses^{memory_power:.2f}.")
    with plot() as (figure, axes):
        axes.loglog(buses, ms, "o-", label="ofcjax")
        axes.loglog(buses, ms[0] * buses / buses[0], ":", color="grey", label="in proportion to the buses")
        axes.set(xlabel="buses", ylabel="time for one 30 s member (ms)", xmargin=0.05)
        axes.legend()
    (IMAGES / "size.png").write_bytes(figure.png())


def waiting(folder: Path, cores: set[int]) -> None:
    """As a user would wait: on all the cores, and with the bytecode that an installation writes."""
    compileall.compile_dir(Path(ofcjax.__file__).parent, quiet=1)
    simulate = ("simulate", "load-steps", "--out", folder / "run", "--force")
    print_row(["command", "first time (s)", "again (s)"], header=True)
    for name, arguments in (("--help", ("--help",)), ("simulate load-steps", simulate)):
        with on_cores(cores):
            first, *again = [command(*arguments)[0] for _ in range(4)]
        print_row([f"`ofcjax {name}`", f"{first:.2f}", f"{min(again):.2f}"])


def arithmetic() -> None:
    """Only the propagator's product is counted as work; the peak is that of a large product through the same XLA."""
    square, product = np.random.default_rng(0).normal(size=(1024, 1024)), jax.jit(lambda a: a @ a)
    square = jax.device_put(square)
    peak = 2 * len(square) ** 3 / timed(lambda: product(square), 9)[0]
    study = ofcjax.load_study("ensemble")
    ladder, steps = step_schedule(study.closed_loop(), ladder_for(UNTIL_S)), study.members(64).load_steps
    seconds, run = timed(lambda: simulate_batch(ladder, steps), 20)
    rate = 2 * ladder.propagators.dense.needed[0].size * run.response.deviation_hz.c0.size / seconds
    print(
        f"\nThe New England batch runs at {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of the core's {peak / 1e9:.0f}."
    )
