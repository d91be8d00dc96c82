"""The examples in the pages on machine tables and the Python API run."""

from ofcjax import load_study
from tests.manual import blocks
from tests.study.support import write


def test_the_machine_table(tmp_path):
    (tmp_path / "machines.csv").write_text(*blocks("your-grid.md", "csv"))
    assert load_study(write(tmp_path, '[grid]\ncase = "five_bus.m"\nmachines = "machines.csv"')).warnings == ()


def test_the_python_api():
    names = {}
    exec("\n".join(blocks("python-api.md", "python")), names)
    assert names["result"].status == "ok" and names["uncontrolled"].closed_loop().controller is None
    assert names["slopes"]["ThirdOrder.h_s"].sum() < 0
