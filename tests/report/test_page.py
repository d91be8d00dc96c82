"""A page is self-contained, and whatever a user's file says stays text."""

import io
import math
import re

import matplotlib
import numpy as np
from matplotlib.image import imread

from ofcjax.report import style
from ofcjax.report.page import Page
from ofcjax.report.words import metric_rows
from ofcjax.store.folder import OutputFolder

NAME = '_<script>"$\\frac$'


def test_a_page_escapes_names_and_needs_no_other_file(tmp_path):
    settings = dict(matplotlib.rcParams.copy())
    with style.plot() as (figure, axes):
        axes.plot([0, 1], label=style.literal(NAME))
        style.legend(axes)
    page = Page(NAME, NAME)
    page.heading(NAME)
    page.text(NAME)
    page.code(NAME, NAME)
    page.verdict(NAME, good=False)
    page.warnings([NAME])
    page.table([NAME, "value"], [[NAME, 1.5]], NAME)
    page.figure("line", figure, NAME)
    page.write(OutputFolder(tmp_path))

    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in html and "&lt;script&gt;&#34;" in html
    assert re.findall(r'(?:src|href)="(\w+)', html) == ["data"]
    assert '<td class="number">1.5</td>' in html
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")
    assert len(axes.get_legend().get_texts()) == 1
    assert dict(matplotlib.rcParams.copy()) == settings


def test_a_png_has_the_pixels_that_matplotlib_would_store():
    with style.panel() as (figure, axes):
        axes.plot([0, 1], label="line")
        style.label_panel(axes, "title", "across")
        figure.savefig(stored := io.BytesIO(), format="png")
    stored.seek(0)
    np.testing.assert_array_equal(imread(io.BytesIO(figure.png())), imread(stored))


def test_metrics_in_words():
    assert metric_rows({"nadir_hz": 59.95678, "settling_s": math.inf, "ramp_mw_per_s": None}) == [
        ("Lowest frequency", "59.9568", "Hz"),
        ("Frequency settling time", "not settled", ""),
    ]
