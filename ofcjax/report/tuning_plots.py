"""The plots of a tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ofcjax.report import style
from ofcjax.report.style import COLOURS, GREY, Plot, legend, literal
from ofcjax.report.tuning import SHOWN, title
from ofcjax.tune.confirmation import Confirmation
from ofcjax.tune.descent import Tuning
from ofcjax.tune.figures import FIGURES
from ofcjax.tune.workload import Workload
from ofcjax.workflows.tune import Gain

_DRAWN = FIGURES[:4]
_MOST_GAINS = 20
_AFTER, _BEFORE = COLOURS[:2]


def frequency(confirmation: Confirmation, work: Workload) -> Plot:
    with style.plot(height_in=2.5) as (figure, axes):
        for trial, label, colour in ((confirmation.before, "Before", _BEFORE), (confirmation.after, "After", _AFTER)):
            if not trial.failed.all():
                low, median, high = np.percentile(1000 * trial.deviation_hz[~trial.failed], [5, 50, 95], axis=0)
                axes.fill_between(work.times_s, low, high, color=colour, alpha=0.18, linewidth=0)
                axes.plot(work.times_s, median, color=colour, label=label)
                worst = np.argmax(trial.figures[:, FIGURES.index("dip_hz")] * ~trial.failed)
                axes.plot(work.times_s, 1000 * trial.deviation_hz[worst], "--", color=colour, linewidth=0.8)
        for edge in (-1000 * work.band_hz, 1000 * work.band_hz):
            axes.axhline(edge, color=GREY, linestyle=":", linewidth=0.8)
        both = (confirmation.before, confirmation.after)
        moving = np.vstack([abs(trial.deviation_hz[~trial.failed]) > work.band_hz / 5 for trial in both]).any(axis=0)
        end_s = min(1.3 * work.times_s[moving].max(initial=0), work.until_s) or work.until_s
        axes.set(xlabel="Time (s)", ylabel="Deviation from nominal (mHz)", xlim=(0, end_s))
        if axes.get_legend_handles_labels()[0]:
            legend(axes)
    return figure


def members(confirmation: Confirmation) -> Plot:
    with style.plot(1, len(_DRAWN), height_in=2.1) as (figure, panels):
        for k, (name, axes) in enumerate(zip(_DRAWN, panels, strict=True)):
            factor = SHOWN[name][2]
            before, after = (factor * trial.figures[:, k] for trial in (confirmation.before, confirmation.after))
            span = (0, 1.08 * max(before.max(), after.max()) or 1)
            axes.plot(span, span, color=GREY, linewidth=0.6)
            axes.scatter(before, after, s=9, color=_AFTER, alpha=0.6, linewidths=0)
            axes.set(title=title(name), xlabel="Before", xlim=span, ylim=span, aspect="equal")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4))
        panels[0].set_ylabel("After")
    return figure


def sensitivities(values: Float[np.ndarray, "figure gain"], gains: Sequence[Gain]) -> Plot:
    values = values[: len(_DRAWN)]
    order = np.argsort(-abs(values).max(axis=0), kind="stable")[:_MOST_GAINS]
    values, most = values[:, order], abs(values).max() or 1
    with style.plot(height_in=2.3) as (figure, axes):
        axes.imshow(values, cmap="RdBu_r", vmin=-1.6 * most, vmax=1.6 * most, aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            axes.text(column, row, f"{value:z.2f}".replace("-", "−"), ha="center", va="center", fontsize=6)
        axes.set_xticks(
            range(len(order)), [literal(gains[k].label) for k in order], rotation=50, ha="right", rotation_mode="anchor"
        )
        axes.set_yticks(range(len(_DRAWN)), [SHOWN[name][0] for name in _DRAWN])
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.grid(False)
    return figure


def training(tuning: Tuning) -> Plot:
    checks, best = tuning.progress.checks, tuning.progress.best
    steps, _, objective, violation, means, _ = map(np.array, zip(*checks, strict=True))
    start = tuning.problem.start.figures.mean(axis=0)
    with style.plot(1, 2, height_in=2.4) as (figure, (left, right)):
        left.plot(steps, objective, color=GREY, linewidth=0.6)
        for label, chosen, face in (("Within limits", violation == 0, _AFTER), ("Not within", violation > 0, "white")):
            left.plot(steps[chosen], objective[chosen], "o", color=_AFTER, mfc=face, ms=3.5, label=label)
        left.plot(best.step, best.objective, "o", color="black", mfc="none", ms=9, label="Result")
        left.set(xlabel="Step", ylabel="Objective", xmargin=0.04)
        left.legend()
        for k in np.flatnonzero(start[: len(_DRAWN)]):
            right.plot(steps, 100 * means[:, k] / start[k], color=COLOURS[k], label=SHOWN[FIGURES[k]][0])
        right.set(xlabel="Step", ylabel="Mean (% of the start)")
        legend(right)
    return figure


def sweep(swept: str, main: Confirmation, points: Sequence[Confirmation]) -> Plot:
    """The dip and the settling time against the figure or margin whose limit was swept."""
    ordered = sorted([main, *points], key=lambda point: point.means[1][swept])
    groups = (
        ("Starting gains", [main], 0, "s", _BEFORE),
        ("Tuned", [point for point in ordered if point.holds], 1, "o-", _AFTER),
        ("Breaks a limit", [point for point in ordered if not point.holds], 1, "x", GREY),
    )
    with style.plot(1, 2, height_in=2.5) as (figure, panels):
        for name, axes in zip(("dip_hz", "settling_s"), panels, strict=True):
            for label, group, side, form, colour in groups:
                _trade_off(axes, swept, name, group, side, fmt=form, color=colour, label=label)
            axes.set(xlabel=title(swept), ylabel=f"Mean {SHOWN[name][0].lower()} ({SHOWN[name][1]})", xmargin=0.06)
        legend(panels[-1])
    return figure


def _trade_off(axes: Axes, swept: str, name: str, points: Sequence[Confirmation], side: int, **look: Any) -> None:
    """`side` is 0 for before and 1 for after. A point at infinity is not drawn."""
    if points:
        figures: list[Any] = [point.comparisons()[name][side] for point in points]
        rows = np.array([(point.means[side][swept], *each) for point, each in zip(points, figures, strict=True)], float)
        across, value, spread = np.where(np.isfinite(rows), rows, [np.nan, np.nan, 0]).T
        axes.errorbar(across, SHOWN[name][2] * value, SHOWN[name][2] * spread, ms=4, elinewidth=0.6, **look)
