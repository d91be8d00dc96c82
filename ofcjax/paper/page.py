"""The paper's tables and figures, in its own order."""

import numpy as np

from ofcjax.grid.case import BASE_MVA
from ofcjax.paper import figures
from ofcjax.paper import readings as read
from ofcjax.paper.claims import PRINTED_MW, Claim
from ofcjax.paper.experiments import PREDICTION_ERROR, Experiments
from ofcjax.paper.readings import STAGE_ENDS_S
from ofcjax.report.page import Page
from ofcjax.report.words import metric
from ofcjax.results.result import Result
from ofcjax.study.study import EXAMPLES

_TRIP_SHOWN_S, _FAULT_SHOWN_S = 60.0, 110.0
_LIMITS = "Dashed lines are the capacity limits."

_CORRECTIONS = (
    ("Sign of Qe", "Equation (4b) is what a machine absorbs, but the bus balance adds it. Its sign is reversed here."),
    (
        "Exciter",
        "The printed model is unstable at full load, so the exciter also acts on the terminal voltage (k_v = 20). "
        "The figure of W uses the printed exciter, at half load.",
    ),
    ("Potential", "The term in q·ln V has the opposite sign, and V²/(2x'd) is added for each machine."),
    ("Table II, stage 2", "At 652 MW, G36 has a higher marginal cost than G32 at 968 MW, so that row is not optimal."),
    ("Trip of G32", "The other three units cannot cover it at full load. The run is at 85 % of the load."),
    ("AGC", "With equal shares it is G38 that passes its limit."),
    (
        "The rival of Pang et al.",
        "The paper does not write it out. Predicted demand reconstructs the effect described.",
    ),
    ("The optimality theorem", "μ is unique only if, besides, one unit is strictly inside its limits."),
    (
        "Assumption A5",
        "β is unbounded wherever ω crosses zero, so the share of the transient within the bound is given.",
    ),
)


def paper_page(experiments: Experiments, claims: list[Claim], warnings: list[str]) -> Page:
    runs = experiments.runs
    page = Page(
        "Distributed optimal frequency control, reproduced",
        "Wang, Liu, Pang, Low and Mei, “Distributed Optimal Frequency Control Considering a Nonlinear "
        "Network-Preserving Model”, on the New England 39-bus system",
    )
    page.verdict(outcome(claims), good=not warnings)
    page.warnings(warnings)
    page.text(
        "The paper gives no machine data or gains. These runs use the customary machine constants, and gains of 1."
    )
    page.heading("Claims")
    page.table(("The paper", "Computed", "Reproduced"), claims)
    page.heading("Tables I and II")
    _tables(page, runs["steps"])
    page.heading("Load steps")
    page.text("At 10 s the load rises by 60 MW at each of buses 3, 15, 23, 24 and 25, and at 70 s by 120 MW at bus 23.")
    _steps(page, runs)
    page.heading("Large disturbances")
    _large(page, "", runs["trip"], runs["fault"])
    caption = "After the same fault. The insets show the units covering the extra losses while the line is open."
    page.figure("fault-dispatch", figures.redispatch(runs["fault"], _FAULT_SHOWN_S), caption)
    page.heading("The Lyapunov function")
    caption = "W and its four parts after a step of 30 MW at 1 s, in the model of the proofs at half load."
    page.figure("lyapunov", figures.lyapunov(experiments.theory), caption)
    page.heading("The detailed plant")
    _detailed(page, runs)
    page.heading("Where this departs from the paper")
    page.table(("Subject", "Correction"), _CORRECTIONS)
    return page


def outcome(claims: list[Claim]) -> str:
    return f"{sum(claim.reproduced for claim in claims)} of the {len(claims)} claims tested are reproduced."


def cost_of_lags(runs: dict[str, Result]) -> str:
    direct, lagging, retuned = (
        np.array([read.dip_mhz(run), read.recovery_s(run), run.metrics["ramp_mw_per_s"]])
        for run in (runs["direct"], runs["governor"], runs["retuned"])
    )
    won = [100 * (lagging[k] - retuned[k]) / (lagging[k] - direct[k]) for k in range(2)]
    return (
        f"The turbine lags take the dip from {direct[0]:.0f} to {lagging[0]:.0f} mHz, and the recovery from "
        f"{direct[1]:.1f} to {lagging[1]:.1f} s. Retuned gains give {retuned[0]:.0f} mHz and {retuned[1]:.1f} s, which "
        f"wins back {won[0]:.0f} % and {won[1]:.0f} % of the loss. They ramp at {retuned[2]:.0f} MW/s, against "
        f"{lagging[2]:.0f} MW/s before and {direct[2]:.0f} MW/s with no lags."
    )


def _tables(page: Page, run: Result) -> None:
    units, names = run.loop.units, [f"G{unit}" for unit in run.labels.units]
    assert units is not None
    low, high = BASE_MVA * np.array([units.minimum, units.maximum])
    rows = zip(names, low, high, np.asarray(units.cost.a), np.asarray(units.cost.b), strict=True)  # type: ignore[attr-defined]
    page.table(
        ("Unit", "Minimum (MW)", "Maximum (MW)", "a", "b"),
        [(name, low, high, f"{a:.5f}", f"{b:.3f}") for name, low, high, a, b in rows],
        "Table I. Limits, and the marginal cost a·P + b with P in MW.",
    )
    page.table(
        ("Stage", "Source", *(f"{name} (MW)" for name in names)),
        [
            (stage, source, *(f"{mw:.{decimals}f}" for mw in power))
            for stage, (printed, time_s) in enumerate(zip(PRINTED_MW, STAGE_ENDS_S, strict=True), 1)
            for source, power, decimals in (
                ("Printed", printed, 0),
                ("Simulated", read.dispatch_mw(run, time_s), 2),
                ("Solved directly", read.optimum_mw(run, time_s), 2),
            )
        ],
        "Table II. The dispatch at the end of each stage.",
    )


def _steps(page: Page, runs: dict[str, Result]) -> None:
    ours, rival = runs["steps"], f"Load predicted {100 * PREDICTION_ERROR:.0f} % too high"
    page.figure("frequency", figures.frequencies(ours, runs["agc"]), "Frequency under each controller.")
    caption = "A reconstruction of the rival of Pang et al. The frequency settles away from nominal."
    page.figure("frequency-predicted", figures.frequency(runs["predicted"], rival), caption)
    page.figure("power-agc", figures.powers(runs["agc"]), f"Mechanical power under AGC. {_LIMITS}")
    page.figure("power", figures.powers(ours), f"Mechanical power under the paper's controller. {_LIMITS}")
    page.figure("voltage", figures.voltages(ours), "Voltage at the buses whose load rises.")
    caption = "The controller's states. −μ is the marginal cost times cost_scale, which is 50."
    page.figure("mu-z", figures.prices_and_flows(ours), caption)


def _large(page: Page, prefix: str, trip: Result, fault: Result) -> None:
    page.figure(
        f"{prefix}trip", figures.trip(trip, _TRIP_SHOWN_S), f"G32 trips at 10 s, at 85 % of the load. {_LIMITS}"
    )
    caption = "A short circuit at the middle of line 4–14 at 10 s. The line opens at 10.05 s and closes at 60 s."
    page.figure(f"{prefix}fault", figures.fault(fault, _FAULT_SHOWN_S), caption)


def _detailed(page: Page, runs: dict[str, Result]) -> None:
    page.text(
        "The paper's own runs use a lossy network and sixth-order machines with governors and exciters. Here each unit "
        "is a GENROU machine with a TGOV1 reheat turbine and an SEXS exciter, and loads draw constant power. The data "
        "are typical values, not the paper's."
    )
    page.code((EXAMPLES / "detailed.dyr").read_text(encoding="utf-8"), "The dynamic data")
    compared = {
        "Direct, gains of 1": runs["direct"],
        "Governor, gains of 1": runs["governor"],
        "Governor, retuned": runs["retuned"],
        "Governor, default AGC": runs["detailed agc"],
    }
    page.text(cost_of_lags(runs))
    page.table(
        ("Actuator and gains", "Dip (mHz)", "Recovery (s)", "Ramp (MW/s)", "Past a limit (MW)", "Off optimum (MW)"),
        [
            (
                name,
                f"{read.dip_mhz(run):.1f}",
                f"{read.recovery_s(run):.1f}",
                *(metric(key, run.metrics[key]) for key in ("ramp_mw_per_s", "limit_excess_mw")),
                f"{read.distance_mw(run, run.end_s):.2f}",
            )
            for name, run in compared.items()
        ],
        "The load steps. Recovery is from the first step to within 5 mHz, and the last column is at the run's end. "
        "The retuned gains are those of the example detailed-tuned, which `ofcjax tune detailed` found on other steps.",
    )
    page.figure("detailed-actuators", figures.actuators(compared), "The first load step.")
    caption = "Frequency with the controllers acting through the governors."
    page.figure("detailed-frequency", figures.frequencies(runs["governor"], runs["detailed agc"]), caption)
    page.figure(
        "detailed-power", figures.powers(runs["governor"]), f"Turbine power under the paper's controller. {_LIMITS}"
    )
    page.figure("detailed-power-agc", figures.powers(runs["detailed agc"]), f"Turbine power under AGC. {_LIMITS}")
    _large(page, "detailed-", runs["detailed trip"], runs["detailed fault"])
