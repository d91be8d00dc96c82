"""Rerun tuning campaigns, and keep what they find: python -m tuning.rerun [NAME ...]

All of a campaign's results go to NAME/out. Its gains also go to NAME/tuned.toml, and its figures to NAME/summary.json.
"""

import json
import shutil
import sys
from pathlib import Path

from ofcjax.cli import main
from ofcjax.config.source import Source

HERE = Path(__file__).parent


def rerun(folder: Path) -> int:
    if status := main(["tune", str(folder / "study.toml"), "--out", str(folder / "out"), "--force"]):
        return status
    summary = Path(shutil.copy(folder / "out" / "summary.json", folder))
    gains = {("controller", name): value for name, value in json.loads(summary.read_text())["gains"].items()}
    (folder / "tuned.toml").write_text(Source(folder, (folder / "study.toml").read_text()).changed(gains).text)
    return 0


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(study.parent.name for study in HERE.glob("*/study.toml"))
    sys.exit(max([rerun(HERE / name) for name in names]))
