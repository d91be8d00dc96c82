"""Each benchmark at a tiny size, so that none goes stale. Nothing here is timed."""

import ctypes.util
import os
import subprocess
import sys

import pytest

from tests.manual import DOCS, ROOT

pytestmark = [pytest.mark.long, pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")]

PEERS = {"outages": "andes", "idas": "casadi", "gradient": "casadi", "tuning": "cma"}


@pytest.mark.parametrize(
    "part", ["outages", "idas", "points", "relays", "rare", "waits", "earlier", "gradient", "size", "tuning"]
)
def test_a_benchmark_prints_its_table_and_a_tiny_one_writes_nothing(part, request, tmp_path):
    if part in PEERS:
        pytest.importorskip(PEERS[part])
    if part == "idas" and not ctypes.util.find_library("sundials_sunlinsolklu"):
        pytest.skip("it needs SUNDIALS with KLU")
    grids = request.getfixturevalue("corpus") / "grids" if part in ("outages", "points", "earlier") else tmp_path
    page = (DOCS / "performance.md").read_bytes()
    command = [sys.executable, "-m", "benchmarks", grids, part, "--tiny", "--earlier", ROOT]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    header, _, *rows = (line for line in ended.stdout.splitlines() if line.startswith("|"))
    assert rows and all(row.count("|") == header.count("|") and "nan" not in row for row in rows)
    assert (DOCS / "performance.md").read_bytes() == page


@pytest.mark.parametrize(("script", "figure"), [("precision", "nadir_hz"), ("scaling", "| 4 | 1 |")])
def test_a_script_beside_the_benchmarks_prints_its_figures(script, figure):
    command, variables = [sys.executable, "-m", f"benchmarks.{script}"], os.environ | {"OFCJAX_BENCH_TINY": "1"}
    ended = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert figure in ended.stdout
