"""The page of a worst-case search."""

from collections.abc import Sequence

import numpy as np

from ofcjax.report import style
from ofcjax.report.page import Page
from ofcjax.report.style import COLOURS, GREY, Plot
from ofcjax.report.words import count, describe
from ofcjax.study.study import Study
from ofcjax.tune.worst import WorstCase

HEADER = ("Bus", "Change of load (MW)")

_MOST_DRAWN = 30  # buses


def worst_page(study: Study, buses: Sequence[int], found: WorstCase, warnings: Sequence[str]) -> Page:
    page = Page(f"Worst case of {study.name}", describe(study))
    page.verdict(outcome(found), good=not found.worst.status)
    page.warnings(warnings)
    page.heading("Placement")
    search = f"The worst of {count(found.runs, 'run')} over {count(len(buses), 'bus', 'buses')}."
    page.table(HEADER, placement_rows(buses, found), f"{search} The search is local, so a worse one may exist.")
    if not found.worst.status:
        caption = (
            "What 100 MW more of the change would add at each bus, by the gradient. The chosen ones are in colour."
        )
        page.figure("slopes", _slopes(buses, found), caption)
    page.code(study.source.text, "The study file")
    return page


def outcome(found: WorstCase) -> str:
    worst, even = found.worst, found.even
    total = f"a change of {worst.mw.sum():+g} MW"
    if worst.status:
        return f"With this placement, {total} breaks the run ({worst.status.label})."
    return (
        f"At worst, {total} takes the frequency {1000 * worst.dip_hz:.1f} mHz from nominal. "
        f"Spread evenly, it takes it {1000 * even.dip_hz:.1f} mHz."
    )


def placement_rows(buses: Sequence[int], found: WorstCase) -> list[tuple[int, str]]:
    return [(bus, f"{mw:+.1f}") for bus, mw in zip(buses, found.worst.mw, strict=True) if mw]


def _slopes(buses: Sequence[int], found: WorstCase) -> Plot:
    mw = found.worst.mw
    slope_mhz = 1e5 * np.sign(mw.sum()) * found.worst.slope_hz_per_mw
    order = np.argsort(-slope_mhz, kind="stable")[:_MOST_DRAWN]
    with style.plot(height_in=2.4) as (figure, axes):
        axes.scatter([str(buses[k]) for k in order], slope_mhz[order], c=[COLOURS[1] if mw[k] else GREY for k in order])
        axes.set(xlabel="Bus", ylabel="mHz for 100 MW", xmargin=0.03)
    return figure
