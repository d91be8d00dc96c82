"""The plots and the page of a single run."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ofcjax.grid.case import BASE_MVA
from ofcjax.report import style
from ofcjax.report.page import Page
from ofcjax.report.style import COLOURS, GREY, Plot, legend, literal
from ofcjax.report.words import count, metric_rows
from ofcjax.results.result import Result
from ofcjax.study.study import Study

_MOST_DRAWN = 60  # curves; of more, those that move most
_MOST_LISTED = 40  # events


def plot(result: Result) -> Plot:
    """A matplotlib figure of a run's frequency, power and voltages. A notebook shows it; `savefig` stores it."""
    with style.plot(3, height_in=2.0, sharex=True) as (figure, axes):
        for draw, panel in zip((_frequency, _power, _voltages), axes, strict=True):
            draw(panel, result)
            _finish(panel, result)
            panel.label_outer()
    return figure


def run_page(study: Study, result: Result, warnings: Sequence[str]) -> Page:
    page = Page(f"Simulation of {study.source.path.name}", describe(study))
    page.verdict(outcome(result), good=result.failure is None)
    page.warnings(warnings)
    page.heading("Metrics")
    band_mhz = 1000 * study.settings.run.band_hz
    bands = f"Settled means within {band_mhz:g} mHz of nominal" + ", or 1 MW of least cost" * bool(study.labels.units)
    page.table(("Metric", "Value", "Unit"), metric_rows(result.metrics), f"{bands}, counted from the first event.")
    page.heading("Response")
    for name, draw, caption in (
        ("frequency", _frequency, "The mean speed of the machines, weighted by inertia. Dotted lines mark events."),
        ("power", _power, _power_caption(result)),
        ("voltage", _voltages, "Bus voltages, with those that move most in colour."),
        ("angle", _angles, "How far each rotor has moved against the median one, with the furthest in colour."),
    ):
        with style.plot(height_in=2.4) as (figure, axes):
            figure.set_layout_engine("none")  # fixed margins keep the time axes of the page in line
            axes.set_position((0.1, 0.18, 0.75, 0.78))
            draw(axes, result)
            _finish(axes, result)
        page.figure(name, figure, caption)
    if study.labels.units:
        page.heading("Controlled units")
        page.table(("Unit", "Minimum (MW)", "Start (MW)", "End (MW)", "Maximum (MW)"), _unit_rows(result))
    page.heading("Study")
    if happenings := result.timeline.happenings():
        caption = f"The first {_MOST_LISTED} of {len(happenings)}." if len(happenings) > _MOST_LISTED else ""
        page.table(("Time (s)", "Event"), [(f"{t:g}", what) for t, what in happenings[:_MOST_LISTED]], caption)
    page.code(study.source.text, "The study file")
    return page


def describe(study: Study) -> str:
    """The grid and the controller in one line."""
    labels, controller = study.labels, study.settings.controller
    grid = f"{count(len(labels.buses), 'bus', 'buses')}, {count(len(labels.machines), 'machine')}"
    control = f"{controller.kind} control of {count(len(labels.units), 'unit')}" if controller else "no controller"
    return f"{grid}, {study.case.frequency_hz:g} Hz, {control}"


def outcome(result: Result) -> str:
    """How the run ended, in a sentence."""
    if result.failure:
        return result.failure[0].upper() + result.failure[1:]
    settled = "settled" if result.metrics["settling_s"] != math.inf else "has not settled, and ends"
    return f"Ran to {result.end_s:g} s. The frequency {settled} at {result.trajectory.frequency_hz[-1]:.4f} Hz."


def _frequency(axes: Axes, result: Result) -> None:
    axes.axhline(result.loop.frequency_hz, color=GREY, linewidth=0.6)
    axes.plot(result.trajectory.time_s, result.trajectory.frequency_hz, label="System")
    _label(axes, "Frequency (Hz)", least_span=0.002)


def _power(axes: Axes, result: Result) -> None:
    power = np.asarray(result.trajectory.p_mech_mw)
    names = [f"G{label}" for label in result.labels.machines]
    _bundle(axes, result, power - power[0], names, result.loop.controlled[: len(COLOURS)])
    _label(axes, "Change in power (MW)", least_span=0.2)


def _power_caption(result: Result) -> str:
    coloured = "controlled units" if result.labels.units else "those that move most"
    if len(result.labels.units) > len(COLOURS):
        coloured = f"the first {len(COLOURS)} {coloured}"
    return f"Each machine's mechanical power less its starting value, with {coloured} in colour."


def _voltages(axes: Axes, result: Result) -> None:
    _bundle(axes, result, np.asarray(result.trajectory.voltage_pu), [f"Bus {bus}" for bus in result.labels.buses])
    _label(axes, "Voltage (p.u.)", least_span=0.002)


def _angles(axes: Axes, result: Result) -> None:
    angle = np.asarray(result.trajectory.rotor_angle_deg)
    drift = np.ma.array(angle - angle[0], mask=~(np.asarray(result.trajectory.online) & result.timeline.synchronous))
    names = [f"G{label}" for label in result.labels.machines]
    _bundle(axes, result, drift - np.ma.median(drift, axis=1, keepdims=True), names)
    _label(axes, "Change in rotor angle (°)", least_span=0.02)


def _bundle(
    axes: Axes, result: Result, values: Float[np.ndarray, "time curve"], names: list[str], named: Sequence[int] = ()
) -> None:
    """Many curves in grey and a few in colour: those `named`, or else the four that move most."""
    by_movement = np.argsort(-np.ma.filled(np.ma.ptp(values, axis=0), 0), kind="stable")
    named, time_s = named or sorted(by_movement[:4]), result.trajectory.time_s
    others = [curve for curve in by_movement[:_MOST_DRAWN] if curve not in named]
    for curve, colour in zip(named, COLOURS, strict=False):
        axes.plot(time_s, values[:, curve], color=colour, label=literal(names[curve]), zorder=3)
    if others:
        rest = len(names) - len(named)
        lines = axes.plot(time_s, values[:, others], color=GREY, linewidth=0.5, alpha=0.6)
        lines[0].set_label("Others" if len(others) == rest else f"{len(others)} of\n{rest} others")


def _label(axes: Axes, title: str, least_span: float) -> None:
    """A run in which nothing moves should show a flat line, and not its rounding errors."""
    low, high = axes.get_ylim()
    if high - low < least_span:
        axes.set_ylim((low + high - least_span) / 2, (low + high + least_span) / 2)
    axes.set_ylabel(title)


def _finish(axes: Axes, result: Result) -> None:
    times = sorted({time_s for time_s, _ in result.timeline.happenings() if time_s <= result.end_s})
    axes.vlines(times[:_MOST_LISTED], 0, 1, GREY, ":", linewidth=0.8, transform=axes.get_xaxis_transform())
    axes.set_xlabel("Time (s)")
    legend(axes)


def _unit_rows(result: Result) -> list[tuple[str, ...]]:
    assert result.loop.units is not None
    power = np.asarray(result.trajectory.p_mech_mw)[:, list(result.loop.controlled)]
    minimum, maximum = BASE_MVA * np.array([result.loop.units.minimum, result.loop.units.maximum])
    rows = zip(result.labels.units, minimum, power[0], power[-1], maximum, strict=True)
    return [(f"G{label}", *(f"{value:z.1f}" for value in values)) for label, *values in rows]
