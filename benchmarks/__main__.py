"""Every figure of docs/performance.md, in one run: python -m benchmarks GRIDS --earlier TREE [PART ...].

Each part writes its table into that page and its plot into docs/images. It needs Linux, and `idas` also needs a C
compiler and SUNDIALS with KLU. Compilation starts from an empty cache.
"""

import argparse
import contextlib
import importlib
import io
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PARTS = ("machine", "outages", "idas", "points", "relays", "rare", "waits", "earlier", "gradient", "size", "kernels")
PARTS += ("tuning",)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", type=Path, help="the folder of public grids")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--earlier", type=Path, help="a checkout of release 0.2.0, for `waits` and `earlier`")
    parser.add_argument("--cuda-path", help="a folder with JAX's CUDA plugin; without it `kernels` is left out")
    parser.add_argument("--tiny", action="store_true", help="only show that the parts run, and write nothing")
    asked = parser.parse_intermixed_args()
    os.environ["OFCJAX_BENCH_TINY"] = "1" * asked.tiny
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"there is no part called {unknown.pop()}")
    asked.grids, asked.earlier = asked.grids.resolve(), asked.earlier and asked.earlier.resolve()
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores if asked.tiny else {max(cores)})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # CasADi compiles in the working folder
        if not asked.tiny:
            os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # which would take precedence
            os.environ["OFCJAX_CACHE_DIR"] = f"{folder}/cache"
        for name, part in parts(asked, Path(folder), cores).items():
            if name in (asked.parts or PARTS):
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    part()
                print(f"{(text := printed.getvalue().strip())}\n", flush=True)
                if not asked.tiny:
                    publish(name, text)


def parts(asked: argparse.Namespace, folder: Path, cores: set[int]) -> dict[str, Callable[[], Any]]:
    from ofcjax.cli.startup import start_jax

    start_jax()
    from benchmarks import alone, earlier, outages, studies
    from benchmarks.common import Contest, on_cores, print_row, save_image

    def with_peers(name: str) -> Any:
        """Imported only now, so that the other parts run without the peers."""
        return importlib.import_module(f"benchmarks.{name}")

    def table(contests: Iterable[Contest]) -> list[Contest]:
        print_row(Contest.HEADER, header=True)
        for contest in (contests := list(contests)):
            for name, points in {contest.peer_name: contest.peer, **contest.others}.items():
                print_row(contest._replace(peer_name=name, peer=points).row())
        return contests

    def idas() -> None:
        members = with_peers("members")
        contests = table([*members.load_steps(folder), *members.other_events(folder)])
        save_image("speed.png", error_against_time(contests))

    def kernels() -> None:
        variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), asked.cuda_path])}
        print(subprocess.check_output([sys.executable, "-m", "benchmarks.gpu", "kernels"], env=variables, text=True))

    def waits() -> None:
        machine()
        earlier.waits(asked.earlier, asked.grids, folder, cores)

    beside_earlier = {"waits": waits, "earlier": lambda: earlier.members(asked.earlier, asked.grids, folder)}

    def on_all_cores(part: Callable[..., None], *arguments: Path) -> None:
        with on_cores(cores):
            part(*arguments)

    return {
        "machine": machine,
        "outages": lambda: outages.whole_waits(asked.grids, folder),
        "idas": idas,
        "points": lambda: on_all_cores(studies.points, asked.grids, folder),
        "relays": lambda: studies.relays(folder),
        "rare": lambda: on_all_cores(studies.rare, folder),
        **(beside_earlier if asked.earlier else {}),
        "gradient": lambda: with_peers("gradient").report(folder),
        "size": lambda: alone.size(folder),
        **({"kernels": kernels} if asked.cuda_path else {}),
        "tuning": lambda: with_peers("tuning").report(),
    }


def machine() -> None:
    text = Path("/proc/cpuinfo").read_text()
    name, bits = (
        re.search(r"model name\s*: (.*)", text)[1],
        512 if "avx512f" in text else 256 if "avx2" in text else 128,
    )
    print(
        f"The figures are from ofcjax {version('ofcjax')} with JAX {version('jax')}, in float64, on a machine with "
        f"{os.cpu_count()} cores of an {name} that has {bits}-bit vector instructions."
    )


def publish(name: str, text: str) -> None:
    """Between the marks that the page has for this part, if it has any."""
    page = ROOT / "docs" / "performance.md"
    before, mark, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
    if mark:
        page.write_text(f"{before}{mark}\n\n{text}\n\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")


def error_against_time(contests: list) -> bytes:
    import numpy as np

    from ofcjax.report.style import plot

    with plot(-(-len(contests) // 3), 3, height_in=2.1, squeeze=False) as (figure, grid):
        for axes, contest in zip(grid.flat, contests, strict=False):
            for name, points in {"ofcjax": [contest.ours], contest.peer_name: contest.peer, **contest.others}.items():
                axes.loglog([p.ms for p in points], [p.error_mhz for p in points], "o-", markersize=3, label=name)
            axes.set(title=contest.work.partition(" (")[0].replace(", ", ",\n"), xmargin=0.1)
            axes.set_xlim(10 ** np.floor(np.log10(axes.get_xlim()[0])), 10 ** np.ceil(np.log10(axes.get_xlim()[1])))
            axes.minorticks_off()
            axes.legend(fontsize=6)
        for axes in grid.flat[len(contests) :]:
            axes.remove()
        figure.supxlabel("time for one member (ms)", fontsize=9)
        figure.supylabel("largest error in system frequency (mHz)", fontsize=9)
    return figure.png()


if __name__ == "__main__":
    main()
