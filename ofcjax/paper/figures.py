"""A counterpart to each figure of the paper's results. A unit keeps its colour throughout."""

from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes

from ofcjax.grid.case import BASE_MVA
from ofcjax.paper.experiments import Theory
from ofcjax.report import style
from ofcjax.report.style import COLOURS, GREY, Plot
from ofcjax.results.result import Result

LOADED_BUSES, FAULTED_BUSES = (3, 15, 23, 24, 25), (4, 14)

_INK = "#222222"
_HEIGHT_IN = 2.7


def frequencies(proposed: Result, agc: Result) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN, sharey=True) as (figure, axes):
        _frequency(axes[0], proposed)
        _frequency(axes[1], agc)
        axes[1].set_ylabel("")
        return _finish(figure, "Primal-dual", "AGC")


def frequency(run: Result, title: str) -> Plot:
    with style.plot(1, 1, _HEIGHT_IN) as (figure, axes):
        _frequency(axes, run)
        axes.set_title(title)
        return _finish(figure)


def powers(run: Result) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN) as (figure, axes):
        _controlled(axes[0], run)
        others = [k for k in range(len(run.labels.machines)) if k not in run.loop.controlled]
        power = np.asarray(run.trajectory.p_mech_mw)[:, others]
        axes[1].plot(run.trajectory.time_s, power - power[0], color=GREY, linewidth=0.7)
        axes[1].set_ylabel("Change in power (MW)")
        return _finish(figure, "Controlled units", f"The {len(others)} units under droop")


def voltages(run: Result) -> Plot:
    with style.plot(1, 1, _HEIGHT_IN) as (figure, axes):
        _voltages(axes, run, LOADED_BUSES)
        return _finish(figure)


def prices_and_flows(run: Result) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN) as (figure, axes):
        _prices(axes[0], run)
        names = [f"G{link.replace('-', '–G')}" for link in run.labels.links]
        _curves(axes[1], run, BASE_MVA * run.trajectory.states.controller.z, names, COLOURS[4:])
        axes[1].set_ylabel("$z$ (MW)")
        return _finish(figure, "Estimates of the price", "Virtual flows", columns=2)


def trip(run: Result, until_s: float) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN) as (figure, axes):
        _frequency(axes[0], run)
        _controlled(axes[1], run)
        return _finish(figure, "Frequency", "Controlled units", until_s=until_s)


def fault(run: Result, until_s: float) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN) as (figure, axes):
        _frequency(axes[0], run)
        _voltages(axes[1], run, FAULTED_BUSES)
        inset = axes[1].inset_axes((0.35, 0.14, 0.62, 0.55))
        _voltages(inset, run, FAULTED_BUSES)
        _zoom(inset, 12, until_s)
        return _finish(figure, "Frequency", "Voltage at the line's ends", until_s=until_s)


def redispatch(run: Result, until_s: float) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN) as (figure, axes):
        power = np.asarray(run.trajectory.p_mech_mw)[:, list(run.loop.controlled)]
        inset = axes[0].inset_axes((0.42, 0.12, 0.55, 0.3)), axes[1].inset_axes((0.42, 0.12, 0.55, 0.3))
        for left, right in axes, inset:
            _curves(left, run, power - power[0], _units(run))
            _prices(right, run)
        axes[0].set_ylabel("Change in power (MW)")
        for each in inset:
            _zoom(each, 30, until_s)
        return _finish(figure, "Controlled units", "Estimates of the price", until_s=until_s)


def actuators(runs: dict[str, Result]) -> Plot:
    with style.plot(1, 2, _HEIGHT_IN) as (figure, axes):
        for (name, run), colour in zip(runs.items(), COLOURS, strict=False):
            power = np.asarray(run.trajectory.p_mech_mw)[:, list(run.loop.controlled)].sum(axis=1)
            axes[0].plot(run.trajectory.time_s, run.trajectory.frequency_hz, color=colour, label=name)
            axes[1].plot(run.trajectory.time_s, power - power[0], color=colour)
        for panel, label in zip(axes, ("Frequency (Hz)", "Change in power (MW)"), strict=True):
            panel.set(ylabel=label, xlabel="Time (s)", xlim=(8, 40))
        axes[1].set_ylim(top=1.1 * max(line.get_ydata()[line.get_xdata() <= 40].max() for line in axes[1].lines))
        axes[0].set_title("(a) Frequency")
        axes[1].set_title("(b) Controlled units together")
        figure.set_layout_engine("constrained", wspace=0.06)
        figure.legend(loc="outside lower center", ncols=len(runs))
        return figure


def lyapunov(theory: Theory) -> Plot:
    names = ("$W_k$", "$W_p$", "Governors", "Exciters")
    with style.plot(1, 1, _HEIGHT_IN) as (figure, axes):
        axes.semilogy(theory.lyapunov_time_s, theory.lyapunov.total, color=_INK, linewidth=1.6, label="$W$", zorder=3)
        for part, name in zip(theory.lyapunov, names, strict=True):
            axes.semilogy(theory.lyapunov_time_s, part, linewidth=0.8, label=name)
        axes.set(ylabel="Lyapunov function", ylim=(theory.lyapunov.total.min() / 100, None), xlim=(0, None))
        return _finish(figure)


def _units(run: Result) -> list[str]:
    return [f"G{unit}" for unit in run.labels.units]


def _curves(
    axes: Axes, run: Result, values: np.ndarray, names: Sequence[str], colours: Sequence[str] = COLOURS
) -> None:
    for column, name, colour in zip(np.transpose(values), names, colours, strict=False):
        axes.plot(run.trajectory.time_s, column, label=name, color=colour, linewidth=1.0)


def _frequency(axes: Axes, run: Result) -> None:
    trajectory = run.trajectory
    speeds = np.ma.array(trajectory.speed_hz, mask=~np.asarray(trajectory.online))
    axes.plot(trajectory.time_s, speeds, color="#B8BEC6", linewidth=0.4)[0].set_label("Each machine")
    axes.plot(trajectory.time_s, trajectory.frequency_hz, color=_INK, linewidth=1.0, label="System")
    axes.set_ylabel("Frequency (Hz)")


def _controlled(axes: Axes, run: Result) -> None:
    assert run.loop.units is not None
    _curves(axes, run, np.asarray(run.trajectory.p_mech_mw)[:, list(run.loop.controlled)], _units(run))
    for limit, colour in zip(BASE_MVA * np.asarray(run.loop.units.maximum), COLOURS, strict=False):
        axes.axhline(limit, color=colour, linewidth=0.7, linestyle=(4 * (colour == COLOURS[1]), (3, 5)))
    axes.set_ylabel("Mechanical power (MW)")


def _voltages(axes: Axes, run: Result, buses: Sequence[int]) -> None:
    voltage = np.asarray(run.trajectory.voltage_pu)[:, [run.labels.buses.index(bus) for bus in buses]]
    _curves(axes, run, voltage, [f"Bus {bus}" for bus in buses])
    axes.set_ylabel("Voltage (p.u.)")


def _prices(axes: Axes, run: Result) -> None:
    _curves(axes, run, -run.trajectory.states.controller.mu, _units(run))
    axes.set_ylabel(r"$-\mu$")


def _zoom(inset: Axes, from_s: float, until_s: float) -> None:
    shown = np.concatenate([y[(x >= from_s) & (x <= until_s)] for x, y in (line.get_data() for line in inset.lines)])  # type: ignore[index,operator]
    margin = np.ptp(shown) / 12
    inset.set(xlim=(from_s, until_s), ylim=(shown.min() - margin, shown.max() + margin), ylabel="")
    inset.tick_params(labelsize=6.5, length=2)
    inset.spines[:].set_visible(True)
    inset.grid(False)


def _finish(figure: Plot, *titles: str, until_s: float | None = None, columns: int = 6) -> Plot:
    """Letter the panels, and put each one's legend under it."""
    figure.set_layout_engine("constrained", wspace=0.06)
    for axes in figure.axes:
        axes.set(xlabel="Time (s)", xlim=(0, until_s))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.24), ncols=columns, columnspacing=1, borderpad=0)
    for axes, letter, title in zip(figure.axes, ascii_lowercase, titles, strict=False):
        axes.set_title(f"({letter}) {title}")
    return figure
