"""The words and tables of a tuning."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ofcjax.analysis.names import listed
from ofcjax.report.words import ABSENT, count
from ofcjax.tune.confirmation import Confirmation, Estimate, LimitCheck
from ofcjax.tune.figures import FIGURES, SETTLING_TIMES
from ofcjax.tune.goal import Goal
from ofcjax.tune.guard import HARM, Harm
from ofcjax.tune.margins import MARGINS, USUAL_DELAY_MARGIN_S
from ofcjax.tune.obstacles import BOUNDS
from ofcjax.tune.workload import Trial
from ofcjax.workflows.tune import Findings, Gain, Tuned, Tuner

COMPARISON_HEADER = ("", "Before", "After", "Change (%)", "Worst before", "Worst after")
MARGIN_HEADER = ("Margin", "Before", "After")
LIMIT_HEADER = ("Limit", "Allowed", "Reached", "Holds")
NEVER = "never"

# Each figure's name for a reader, its unit, the factor that gives that unit, and its decimals.
SHOWN = {
    "dip_hz": ("Dip", "mHz", 1000, 1),
    "settling_s": ("Settling time", "s", 1, 2),
    "dispatch_settling_s": ("Dispatch settling", "s", 1, 2),
    "ramp_mw_per_s": ("Steepest ramp", "MW/s", 1, 1),
    "limit_excess_mw": ("Excess over capacity", "MW", 1, 2),
    "rms_hz": ("RMS deviation", "mHz", 1000, 2),
    "mileage_mw": ("Mileage", "MW", 1, 1),
    "flow_excess_mw": ("Excess over a flow limit", "MW", 1, 2),
    "rocof_hz_per_s": ("Rate of change of frequency", "mHz/s", 1000, 1),
    "local_rocof_hz_per_s": ("Rate of change at any machine", "mHz/s", 1000, 1),
    "final_deviation_hz": ("Final deviation", "mHz", 1000, 2),
    "shed_mw": ("Load shed", "MW", 1, 1),
    "shedding_nearness": ("Nearness to shedding", "%", 100, 1),
    "local_dip_hz": ("Dip at any machine", "mHz", 1000, 1),
    "voltage_sag_pu": ("Lasting sag of the voltage", "%", 100, 2),
    "swing_ratio": ("Late swings over earlier ones", "%", 100, 1),
    "damping_ratio": ("Least damping ratio", "%", 100, 2),
    "decay_per_s": ("Slowest decay", "1/s", 1, 3),
    "delay_margin_s": ("Delay margin", "s", 1, 3),
    "outage_decay_per_s": ("Slowest decay after an outage", "1/s", 1, 3),
    "new_failures": ("Number of members that newly fail", "", 1, 0),
    HARM: ("Number of outages that fare worse", "", 1, 0),
}
_KEYS = {name: f"min_{name}" for name in MARGINS} | {"outage_decay_per_s": "stable_after_outages"}


def outcome(tuner: Tuner, found: Findings) -> str:
    confirmation = found.tuned.confirmation
    if not confirmation.holds:
        return breach(found)
    if unchanged(tuner.gains(found.tuned.tuning)):
        kept = "The starting gains are kept: no better ones were found that meet the limits with a margin."
        return f"{kept} {_obstacle(found)}".strip()
    change = 100 * (confirmation.objective - 1)
    where = "unseen members" if tuner.unseen_ids else "what was trained on"
    unknown = [_named(check.name) for check in confirmation.limits if check.holds is None]
    verdict = f"no limit is broken, but {listed(unknown)} cannot be judged" if unknown else "every limit holds"
    moved = f"{'fell' if change < 0 else 'rose'} by {abs(change):.1f} %"
    scope = tested(tuner, confirmation.harm)
    return f"On {where} the objective {moved}, and {verdict}. {scope} {_obstacle(found)}".strip()


def tested(tuner: Tuner, harm: Harm | None) -> str:
    """What was tried beyond the members, and what was not."""
    if harm is None:
        return "No outage was simulated beyond the members, as survive_outages is off."
    criteria = " or breaks a criterion that it met" * bool(tuner.study.settings.limits(of_members=True))
    return (
        f"Of the {harm.survived:,} single outages (of {harm.outages:,}) that the starting gains ride through for "
        f"{tuner.study.settings.run.until_s:g} s, none now fails{criteria}; faults, several outages at once and other "
        "operating points were tested only as far as the members have them."
    )


def breach(found: Findings) -> str:
    """The limits that are broken, and why."""
    tuning, confirmation = found.tuned
    broken = [check for check in confirmation.limits if check.holds is False]
    rows = (_limit_row(confirmation, check) for check in broken)
    causes = " ".join(f"{name} is {value}, but must be {limit}." for name, limit, value, _ in rows)
    match found.conflict:
        case (first, None):
            remedy = f"No other limit stands in the way of {_named(first)}: these gains bring it no further. Relax it."
        case (first, str(second)):
            remedy = f"In conflict are {_named(first)} and {_named(second)}. Relax one of the two."
        case _ if tuning.meets_limits:
            remedy = "The limits were met on the training members. Give more training_members, or relax [tune.limits]."
        case _:
            remedy = "Relax [tune.limits]."
    if tuning.progress.status == "out-of-steps" and not tuning.meets_limits:
        remedy += " The search had not converged, so more steps may also help."
    kept = np.array_equal(tuning.progress.best.x, tuning.problem.coordinates.start)
    subject = "No better gains were found, and the starting ones" if kept else "The best gains found"
    return f"{subject} break {count(len(broken), 'limit')}. {causes} {remedy}"


def reservations(tuner: Tuner, tuned: Tuned) -> list[str]:
    """Warnings about a result."""
    confirmation, gains, found = tuned.confirmation, tuner.gains(tuned.tuning), []
    goal, members, progress = confirmation.goal, len(tuner.confirming), tuned.tuning.progress
    if tuner.starts > 1 and progress.status == "out-of-steps" and not progress.starts:
        found.append("the first search ran out of steps, so no other start was tried. Raise steps in [tune].")
    if failed := confirmation.after.failed.sum():
        whose = "starting gains, which are kept" if unchanged(gains) else "tuned gains"
        found.append(f"{failed} of {members} members break down under the {whose}")
    for name in SETTLING_TIMES:
        before, after = (trial.never_settled[name] for trial in (confirmation.before, confirmation.after))
        if (before or after) and (name in goal.limits or goal.weights.get(name)):
            counted = ", and the objective counts each as that long" * bool(goal.weights.get(name))
            found.append(
                f"{name} is never reached by {before} of {members} members before the tuning and {after} after it. "
                f"The runs end at {confirmation.after.until_s:g} s{counted}."
            )
    floor_s = confirmation.floors.get("delay_margin_s", math.inf)
    if goal.min_delay_margin_s is None and floor_s < USUAL_DELAY_MARGIN_S:
        found.append(
            f"the starting gains have a delay margin of only {floor_s:.3g} s, so no more was asked. "
            f"For a real network, set min_delay_margin_s = {USUAL_DELAY_MARGIN_S:g} under [tune.limits]."
        )
    if unchanged(gains):
        return [*found, "the gains are unchanged. Relax [tune.limits], or give more steps or members."]
    if bound := [gain.label for gain in gains if gain.at_bound and gain.before != gain.after and not gain.weight]:
        found.append(f"these end on a bound, so look at them and at [tune.bounds]: {listed(bound)}")
    if confirmation.objective >= 1:
        found.append("the tuned gains do no better on the objective than the starting ones")
    if confirmation.holds and not tuned.tuning.meets_limits:
        found.append("no limit is broken here, but the training members leave no margin, so others may break one")
    return found


def unchanged(gains: Sequence[Gain]) -> bool:
    return all(gain.before == gain.after for gain in gains)


def judged_on(tuner: Tuner) -> str:
    members = count(len(tuner.confirming), "member")
    return f"Judged on {members} that {'took no part in' if tuner.unseen_ids else 'also served for'} the training."


def aim(goal: Goal) -> str:
    total = sum(goal.weights.values())
    terms = [f"{in_a_sentence(name)} ({100 * weight / total:.0f} %)" for name, weight in goal.weights.items()]
    return f"The objective weighs {' and '.join(terms)}, each over {share_of(goal.tail)} and relative to its start."


def share_of(tail: float) -> str:
    return "all the members" if tail == 1 else f"the worst {100 * tail:g} % of the members"


def comparison_rows(confirmation: Confirmation, tail: float = 1.0) -> list[tuple[str, ...]]:
    trials = confirmation.before, confirmation.after
    return [
        (
            title(name),
            *(_mean(name, estimate, trial) for estimate, trial in zip((before, after), trials, strict=True)),
            _interval(change, 1, "+z.1f"),
            *(number(name, trial.worst[name]) for trial in trials),
        )
        for name, (before, after, change) in confirmation.comparisons(tail).items()
        if name in confirmation.goal.figures
        and max(before.value, after.value) > 1e-9  # a figure that is 0 throughout says nothing
    ]


def margin_rows(confirmation: Confirmation) -> list[tuple[str, ...]]:
    return [
        (title(name), number(name, before), number(name, after))
        for name, before, after in zip(MARGINS, *confirmation.margins, strict=True)
        if before is not None and after is not None
    ]


def limit_rows(confirmation: Confirmation) -> list[tuple[str, ...]]:
    return [_limit_row(confirmation, check) for check in confirmation.limits]


def sweep_table(name: str, points: Mapping[float, Tuned]) -> tuple[tuple[str, ...], list[tuple]]:
    """The header and the rows, for a sweep of the limit with this name."""
    figures = ("dip_hz", "settling_s")

    def row(limit: float, confirmation: Confirmation) -> tuple:
        found, after = confirmation.comparisons(), confirmation.after
        swept = _mean(name, found[name].after, after) if name in found else number(name, confirmation.means[1][name])
        return f"{limit:g}", swept, *(_mean(each, found[each].after, after) for each in figures), _verdict(confirmation)

    header = (f"Limit ({SHOWN[name][1]})", title(name), *map(title, figures), "Limits hold")
    return header, [row(limit, point.confirmation) for limit, point in points.items()]


def gain_rows(gains: Sequence[Gain]) -> list[tuple]:
    """A network's weights mean nothing one by one, so they share a row, with their root mean square."""
    rows: list[tuple] = [gain[:5] for gain in gains if not gain.weight]
    for name in dict.fromkeys(gain.name for gain in gains if gain.weight):
        values = np.array([(gain.before, gain.after) for gain in gains if gain.name == name])
        at_bound = any(gain.at_bound for gain in gains if gain.name == name)
        rows.append((name, f"{count(len(values), 'weight')} (RMS)", *np.sqrt((values**2).mean(axis=0)), at_bound))
    return rows


def in_a_sentence(name: str) -> str:
    words = SHOWN[name][0]
    return words if words[1].isupper() else words.lower()


def title(name: str) -> str:
    words, unit, _, _ = SHOWN[name]
    return f"{words} ({unit})" if unit else words


def number(name: str, value: float) -> str:
    """In the unit of its `title`."""
    if math.isinf(value):
        return NEVER if name in SETTLING_TIMES else "unlimited" if value > 0 else "no equilibrium"
    return f"{SHOWN[name][2] * value:z.{SHOWN[name][3]}f}"


def censored(name: str, text: str, never: int) -> str:
    """A mean that counts some members as the length of their run is only a lower bound."""
    return f"over {text} ({never} {NEVER})" if never and name in SETTLING_TIMES and text != NEVER else text


def _obstacle(found: Findings) -> str:
    if not found.holding_back:
        return ""
    (first, price), *others = found.holding_back.items()
    words = f"What holds the result back most is {_named(first)}"
    if first in FIGURES and price >= 0.05:
        words += f": each 1 % more would lower the objective by about {price:.1f} % of its start"
    return f"{words}." + f" It also presses on {listed([_named(name) for name, _ in others])}." * bool(others)


def _named(name: str) -> str:
    if name == BOUNDS:
        return "the bounds on the gains ([tune.bounds])"
    if name == HARM:
        return f"the bounds that keep it from harming an outage ({HARM})"
    return f"the limit on the {in_a_sentence(name)} ({_KEYS.get(name, name)})"


def _verdict(confirmation: Confirmation) -> str:
    if not confirmation.holds:
        return "no"
    return "yes" if all(check.holds for check in confirmation.limits) else "none is broken"


def _limit_row(confirmation: Confirmation, check: LimitCheck) -> tuple[str, ...]:
    name, side = check.name, "at least" if check.name in MARGINS else "at most"
    limit, value = number(name, check.limit), number(name, check.value)
    allowed = f"{side} {limit}"
    if name in SETTLING_TIMES:
        value = censored(name, value, confirmation.after.never_settled[name])
        if confirmation.goal.follows_start(name) and (never := confirmation.before.never_settled[name]):
            allowed = f"as before: {censored(name, limit, never)}"
    return title(name), allowed, value, {True: "yes", False: "NO", None: "unknown"}[check.holds]


def _mean(name: str, estimate: Estimate, trial: Trial) -> str:
    if never := trial.never_settled.get(name):
        return censored(name, number(name, estimate.value), never)
    return _interval(estimate, SHOWN[name][2], f".{SHOWN[name][3]}f")


def _interval(estimate: Estimate | None, factor: float, form: str) -> str:
    if estimate is None:
        return ABSENT
    spread = "" if estimate.half_width is None else f" ± {factor * estimate.half_width:{form.lstrip('+')}}"
    return f"{factor * estimate.value:{form}}{spread}"
