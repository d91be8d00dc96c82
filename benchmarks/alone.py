"""The cost of a member against the size of the grid."""

from pathlib import Path

import numpy as np

import ofcjax
from benchmarks.common import TINY, load_step_study, montecarlo, print_row, save_image
from ofcjax.report.style import plot

SIZES = {"case_ACTIVSg500": 1024, "case_ACTIVSg2000": 512, "case_ACTIVSg10k": 128}  # and the members of each
SIZES = {"case9": 4, "case14": 4} if TINY else SIZES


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
    save_image("size.png", figure.png())
