"""How `ofcjax montecarlo` scales with cores and with members: python -m benchmarks.scaling. Needs Linux.

Times are on the wall clock, with sampling and output but not compilation, so the machine should be otherwise idle.
"""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.common import load_step_study, montecarlo, on_cores, print_row, sized

FEW, CORE_MEMBERS, REPEATS = sized(10_000), sized(60_000), sized(3, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=sized(1_000_000, 0), help="of the large run; 0 leaves it out")
    asked, options = parser.parse_known_args()  # the rest, such as --device, go to the command
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder:
        study = load_step_study("new-england", Path(folder))

        def run(members: int, cores: list[int]) -> tuple[float, float]:
            with on_cores(cores):
                return montecarlo(study, members, *options)[::2]

        def compare(settings: list[tuple[int, list[int]]], repeats: int) -> None:
            """The settings take turns, so that a slow spell of the machine does not fall on one alone."""
            rounds = [[run(*setting) for setting in settings] for _ in range(repeats)]
            for (members, some), runs in zip(settings, zip(*rounds, strict=True), strict=True):
                (ms, peak_mb), slowest = min(runs), max(runs)[0]
                print_row([f"{members:,}", str(len(some)), f"{ms:.3f}", f"{slowest:.3f}", f"{peak_mb:.0f}"])

        print_row(["members", "cores", "ms a member", "slowest repeat", "peak memory (MB)"], header=True)
        compare([(CORE_MEMBERS, cores[:1]), (CORE_MEMBERS, cores)], REPEATS)
        if asked.members:
            compare([(FEW, cores)], REPEATS)
            compare([(asked.members, cores)], 1)


if __name__ == "__main__":
    main()
