"""Each of the paper's claims beside what was computed. Every verdict is a test on the results."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ofcjax.analysis.optimality import excess_cost_percent
from ofcjax.grid.case import BASE_MVA
from ofcjax.paper import readings as read
from ofcjax.paper.experiments import PREDICTION_ERROR, Experiments, Theory
from ofcjax.paper.figures import FAULTED_BUSES, LOADED_BUSES
from ofcjax.paper.readings import STAGE_ENDS_S, figures
from ofcjax.results.result import Result

PRINTED_MW = np.array([[927, 610, 834, 1043], [968, 652, 850, 1080]])  # the paper's Table II

_PRINTED_TO_MW = 0.5
_NOMINAL_MHZ = 0.1


class Claim(NamedTuple):
    claim: str
    computed: str
    reproduced: Any


def claims(experiments: Experiments) -> list[Claim]:
    runs = experiments.runs
    found = (*_steps(runs["steps"]), *_rivals(runs), *_large(runs, experiments.theory), *_theory(experiments.theory))
    return [claim._replace(reproduced=bool(claim.reproduced)) for claim in found]


def _steps(run: Result) -> Iterator[Claim]:
    trajectory, ends = run.trajectory, [read.sample(run, time_s) for time_s in STAGE_ENDS_S]
    error = max(abs(read.error_mhz(run, time_s)) for time_s in STAGE_ENDS_S)
    yield Claim("The frequency returns to nominal.", f"Within {error:.3f} mHz after each step.", error < _NOMINAL_MHZ)
    distance = max(read.distance_mw(run, time_s) for time_s in STAGE_ENDS_S)
    words = f"Within {distance:.2f} MW of the direct solution."
    yield Claim("The units end at the least-cost dispatch.", words, distance < _PRINTED_TO_MW)
    for stage, (printed, time_s) in enumerate(zip(PRINTED_MW, STAGE_ENDS_S, strict=True), 1):
        power = read.dispatch_mw(run, time_s)
        agrees = abs(power - printed).max() < _PRINTED_TO_MW
        yield Claim(f"Table II, stage {stage}: {figures(printed, 0)} MW.", f"{figures(power)} MW.", agrees)
    spread = np.ptp(trajectory.states.controller.mu[ends], axis=1).max()
    yield Claim("The units agree on the price −μ.", f"To {spread:.1e} after each step.", spread < 1e-3)
    drift = BASE_MVA * np.ptp(trajectory.states.controller.z[ends], axis=0).max()
    yield Claim("The flows z settle alike in both stages.", f"To {drift:.3f} MW.", drift < _PRINTED_TO_MW)
    others = np.delete(trajectory.p_mech_mw, run.loop.controlled, axis=1)
    moved = abs(others[ends] - others[0]).max()
    yield Claim("Units under droop return to their set points.", f"To {moved:.3f} MW.", moved < _PRINTED_TO_MW)
    voltage = read.voltage_pu(run, LOADED_BUSES)
    drop = (voltage[0] - voltage).max()
    yield Claim("Voltages fall little at the loaded buses.", f"By at most {drop:.3f} p.u.", drop < 0.05)


def _rivals(runs: dict[str, Result]) -> Iterator[Claim]:
    ours, agc, end_s = runs["steps"], runs["agc"], STAGE_ENDS_S[-1]
    dips, times = np.array([(read.dip_mhz(run), read.recovery_s(run)) for run in (ours, agc)]).T
    words = f"{dips[0]:.0f} mHz, and {dips[1]:.0f} mHz under AGC."
    yield Claim("The dip is about the same as under AGC.", words, abs(dips[0] / dips[1] - 1) < 0.25)
    words = f"{times[0]:.1f} s after the first step, and {times[1]:.1f} s under AGC. The paper gives no gain for AGC."
    yield Claim("Recovery is much faster than under AGC (here: at least twice).", words, 2 * times[0] <= times[1])
    assert agc.loop.units is not None
    power = read.dispatch_mw(agc, end_s)
    excess = excess_cost_percent(agc.loop.units, np.ones(len(power), bool), power) or 0.0
    words = f"It ends {read.distance_mw(agc, end_s):.0f} MW from the optimum, at {excess:.4f} % more cost."
    yield Claim("AGC does not reach the least cost.", words, excess > 0)
    over = dict(zip(agc.labels.units, power - BASE_MVA * np.asarray(agc.loop.units.maximum), strict=True))
    words = ", ".join(f"G{unit} ends {mw:.1f} MW past its limit" for unit, mw in over.items() if mw > 0) or "None does"
    yield Claim("AGC takes G39 past its limit.", f"{words}.", over["39"] > 0)
    error = read.error_mhz(runs["predicted"], end_s)
    words = f"{error:+.1f} mHz for a prediction {100 * PREDICTION_ERROR:.0f} % too high, in a reconstruction."
    yield Claim("A wrong prediction of the load leaves a frequency error.", words, abs(error) > _NOMINAL_MHZ)


def _large(runs: dict[str, Result], theory: Theory) -> Iterator[Claim]:
    def recovers(*names: str) -> tuple[str, bool]:
        error = max(abs(read.error_mhz(runs[name], runs[name].end_s)) for name in names)
        distance = max(read.distance_mw(runs[name], runs[name].end_s) for name in names)
        good = all(runs[name].failure is None for name in names) and error < _NOMINAL_MHZ and distance < _PRINTED_TO_MW
        return f"It ends within {error:.3f} mHz of nominal and {distance:.2f} MW of the optimum.", good

    a3 = theory.trip_at_full_load
    words = f"At full load, {a3.message} (assumption A3)."
    yield Claim("The other units make up for the loss of G32.", words, not a3.fails)
    yield Claim("The same, at 85 % of the load.", *recovers("trip"))
    yield Claim("The grid rides through a fault on line 4–14.", *recovers("fault"))
    fault = runs["fault"]
    voltage = read.voltage_pu(fault, FAULTED_BUSES)
    low, restored = voltage.min(axis=0), abs(voltage[-1] - voltage[0]).max()
    words = f"To {figures(low, 2)} p.u., for a fault at the middle of the line. The paper gives no position."
    yield Claim("The fault takes buses 4 and 14 nearly to zero (here: under 0.1 p.u.).", words, low.max() < 0.1)
    yield Claim("Reclosing restores the voltages.", f"To {restored:.1e} p.u.", restored < 1e-3)
    rise = read.dispatch_mw(fault, 60.0) - read.dispatch_mw(fault, 0.0)
    yield Claim("With the line open, all four units give more.", f"By {figures(rise, 2)} MW.", (rise > 0).all())
    detailed = recovers("governor", "detailed trip", "detailed fault")
    yield Claim("The controller also works on a lossy grid with sixth-order machines.", *detailed)


def _theory(theory: Theory) -> Iterator[Claim]:
    total = theory.lyapunov.total
    rises = int((np.diff(total) > 0).sum())
    words = f"From {total[0]:.1e} to {total[-1]:.1e}, rising at {rises} of {len(total) - 1} samples, at half load."
    yield Claim("The Lyapunov function W never rises.", words, rises == 0)
    words = (
        f"At full load the Hessian's least eigenvalue is {theory.least_curvature:+.2f}, and the model as printed has "
        f"an eigenvalue of {theory.growth_per_s:+.3f} /s. A4 holds below {100 * theory.convex_below:.0f} % of the "
        f"load, and the model is stable below {100 * theory.stable_below:.0f} %."
    )
    yield Claim("Assumption A4 holds at ordinary operating points.", words, theory.least_curvature > 0)
    a5 = theory.disturbance
    yield Claim("The bound of assumption A5 is easy to keep.", f"After the second step, {a5.message}.", not a5.fails)
