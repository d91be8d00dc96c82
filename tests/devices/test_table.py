from benchmarks.model_table import EVIDENCE, PAGE, table
from ofcjax.devices.catalogue import MODELS


def test_the_manual_lists_the_catalogue():
    assert table() in PAGE.read_text(encoding="utf-8"), "run python -m benchmarks.model_table"
    assert set(" ".join(EVIDENCE.values()).split()) <= set(MODELS)
