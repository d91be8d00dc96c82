"""The error of float32 against float64 in `ofcjax montecarlo`.

python -m benchmarks.precision              # the bundled load steps, then outages and faults on the same grid
python -m benchmarks.precision STUDY ...
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import TINY, command
from ofcjax.study.study import EXAMPLES

OUTAGES = """outages = "all"
outage_time_s = 1

[[ensemble.events]]
kind = "bus-fault"
probability = 0.5
reactance_pu = [0, 0.001, 0.01]
duration_s = 0.08
"""


def run(study: Path, precision: str, out: Path) -> pd.DataFrame:
    command("montecarlo", study, "--out", out, "--force", "--precision", precision, *["--members", 4] * TINY)
    summary = json.loads((out / "summary.json").read_text())
    print(f"  {precision}: statuses {summary['statuses']}, paths {summary['paths']}")
    return pd.read_csv(out / "members.csv", index_col="member")


def compare(study: Path, out: Path) -> None:
    print(study.name, flush=True)
    double, single = (run(study, precision, out) for precision in ("float64", "float32"))
    print(f"  members whose status differs: {(double.pop('status') != single.pop('status')).sum()}")
    errors = abs(single.select_dtypes("number") - double.select_dtypes("number"))
    print(errors.agg(["median", "max"]).T.dropna().to_string(float_format="%.2g"), flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        steps, outages = EXAMPLES / "ensemble.toml", Path(name) / "outages.toml"
        outages.write_text(steps.read_text().replace('table = "ensemble.csv"', OUTAGES))
        for study in list(map(Path, sys.argv[1:])) or (steps, outages):
            compare(study, Path(name) / "out")


if __name__ == "__main__":
    main()
