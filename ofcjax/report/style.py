"""The one plot style. Figures are made without pyplot, so they need no display and leave no global state."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from ofcjax.report.png import encode

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")
GREY = "#8A8F98"
WIDTH_IN = 7.2  # two columns of a journal
PANEL_IN = 4.2  # two fit across a page, and one can be read on a phone

_DPI = 200
_LEFT_IN, _RIGHT_IN, _TOP_IN, _AXES_IN, _BOTTOM_IN, _LEGEND_ROW_IN = 0.6, 0.14, 0.28, 1.85, 0.42, 0.17
_LEGEND_LETTERS = 62  # that fit across a panel, of which a line and the gaps around it take 5

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "grid.color": "#E6E8EB",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.5,
    "savefig.dpi": _DPI,
}


class Plot(Figure):
    """A figure that draws itself in this style, in a file or as the value of a notebook's cell."""

    def png(self) -> bytes:
        own_canvas, own_dpi = self.canvas, self.dpi
        try:
            canvas, self.dpi = FigureCanvasAgg(self), _DPI
            with matplotlib.rc_context(_STYLE):
                canvas.draw()
            return encode(np.asarray(canvas.buffer_rgba()), _DPI)
        finally:
            self.dpi = own_dpi
            self.set_canvas(own_canvas)

    _repr_png_ = png


@contextmanager
def plot(rows: int = 1, columns: int = 1, height_in: float = 2.6, **subplots: Any) -> Iterator[tuple[Plot, Any]]:
    """`with plot() as (figure, axes):` draws in the style. `height_in` is that of one row."""
    with matplotlib.rc_context(_STYLE):
        figure = Plot(figsize=(WIDTH_IN, height_in * rows), layout="constrained")
        yield figure, figure.subplots(rows, columns, **subplots)


@contextmanager
def sheet(width_in: float, height_in: float) -> Iterator[Plot]:
    """An empty figure whose axes stay where they are put. Solving a layout would double the time to draw."""
    with matplotlib.rc_context(_STYLE):
        yield Plot(figsize=(width_in, height_in), layout="none")  # type: ignore[arg-type]


@contextmanager
def panel() -> Iterator[tuple[Plot, Axes]]:
    """A narrow plot, to be finished by `label_panel`."""
    with sheet(PANEL_IN, _AXES_IN) as figure:
        yield figure, figure.add_axes((0, 0, 1, 1))


def label_panel(axes: Axes, title: str, across: str) -> None:
    """The title names the vertical axis, and the figure grows to hold a legend below."""
    figure, (handles, labels) = axes.figure, axes.get_legend_handles_labels()
    assert isinstance(figure, Plot)
    columns = max(_LEGEND_LETTERS // (5 + max(map(len, labels), default=0)), 1)
    below_in = _BOTTOM_IN + (rows := math.ceil(len(labels) / columns)) * _LEGEND_ROW_IN + 0.05
    figure.set_figheight(height_in := below_in + _AXES_IN + _TOP_IN)
    width = 1 - (_LEFT_IN + _RIGHT_IN) / PANEL_IN
    axes.set_position((_LEFT_IN / PANEL_IN, below_in / height_in, width, _AXES_IN / height_in))
    figure.text(0.01, 1 - 0.17 / height_in, title)
    axes.set_xlabel(across, fontsize=8)
    sparse_ticks(axes, 7, -0.14)
    if labels:
        spacing = {"columnspacing": 1.0, "handletextpad": 0.4, "labelspacing": 0.3, "borderaxespad": 0.1}
        figure.legend(handles, labels, loc="lower center", ncols=math.ceil(len(labels) / rows), **spacing)


def sparse_ticks(axes: Axes, most: int, label_y: float) -> None:
    """Most of the time to draw goes on ticks, and on measuring them to place the labels and the title."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(most, steps=(1, 2, 5, 10)))
        axis.set_minor_locator(NullLocator())
    axes.xaxis.set_label_coords(0.5, label_y)
    axes.yaxis.set_label_coords(-0.16, 0.5)
    axes.set_title(axes.get_title("left"), y=1, fontsize=8)


def legend(axes: Axes) -> None:
    """A legend beside the axes, where it hides no curve."""
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))


def literal(name: str) -> str:
    """A name from a user's file as a label: matplotlib would read $…$ as mathematics, and hide a leading _."""
    name = "".join(character if character.isprintable() else " " for character in name).replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name
