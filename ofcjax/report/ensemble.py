"""The page of a Monte Carlo run, and the tables that it shares with the terminal."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ofcjax.config.metrics import METRICS
from ofcjax.ensemble.statistics import CONFIDENCE, Statistics, Worst
from ofcjax.errors import InputError
from ofcjax.report import causes
from ofcjax.report import points as point_report
from ofcjax.report.ensemble_plots import dip_against, fan_chart, histograms, outage_margins
from ofcjax.report.page import Page
from ofcjax.report.words import ABSENT, FAILURES, Table, count, describe, metric
from ofcjax.results.drivers import Driver
from ofcjax.results.member_table import NAME, MemberTable
from ofcjax.results.points import PointTable
from ofcjax.store.folder import RERUN
from ofcjax.study.study import Study
from ofcjax.workflows.montecarlo import limits_of

_MOST_EVENTS = 6  # described for one member
_MOST_OUTAGES, _MOST_IN_TERMINAL = 100, 5


def ensemble_page(
    study: Study,
    statistics: Statistics,
    table: MemberTable,
    drivers: Sequence[Driver],
    busy_s: tuple[float, float],
    times_s: Float[np.ndarray, " time"],
    deviation_hz: Float[np.ndarray, "member time"],
    warnings: Sequence[str],
    points: PointTable | None = None,
) -> Page:
    page, limits = Page(f"Monte Carlo study of {study.name}", describe(study)), limits_of(study)
    outages, good = causes.outages(table), not any(chance.members for chance in statistics.chances.values())
    page.verdict(outcome(study, statistics, outages, drivers, points), good)
    page.warnings(warnings)
    page.heading("Limits")
    page.table(*_chances(statistics), _chances_caption(study))
    if points:
        point_report.add_points(page, points, limits)
    of_first = f" This is of the first {len(table.member):,} members." * (len(table.member) < statistics.members)
    if outages:
        page.heading("Outages")
        caption = "The worst first. The dip is the largest distance from the nominal frequency."
        if any(outage.members > 1 for outage in outages):
            caption += " The figures are those of the worst member that has the outage, alone or among others."
        caption += f" These are the first {_MOST_OUTAGES} of {len(outages):,}." * (len(outages) > _MOST_OUTAGES)
        page.table(*causes.outage_table(table, outages[:_MOST_OUTAGES]), caption + of_first)
        if table.margin is not None:
            caption = "The share of what the criteria allow that the worst outages leave. A failure is drawn at −100 %."
            page.figure("margins", outage_margins(table, outages), caption)
    if drivers:
        page.heading("What drives the worst members")
        caption = (
            "Members are ranked by their largest frequency deviation, with failures as the worst. The figures are "
            "means, or shares of members, and a change of load counts by its size. The last column is the share of "
            "the ranking that the input accounts for alone, so inputs that go together overlap."
        )
        page.table(*causes.driver_table(drivers), caption + of_first)
    page.text(f"{NAME} has a row for each member with its inputs, its outages and its lowest frequency.")
    if np.isfinite(deviation_hz).any():
        page.heading("Frequency")
        which = f"the first {len(deviation_hz):,}" if len(deviation_hz) < statistics.members else "the"
        caption = f"System frequency across {which} members, at {len(times_s)} instants."
        caption += " A failed member counts until it fails." * bool(statistics.failed)
        page.figure("fan", fan_chart(times_s, deviation_hz, study.case.frequency_hz, limits), caption)
        close = (busy_s[0] <= times_s) & (times_s <= busy_s[1])
        if np.isfinite(deviation_hz[:, close]).any():
            figure = fan_chart(times_s[close], deviation_hz[:, close], study.case.frequency_hz, limits)
            page.figure(
                "fan-close", figure, "The same, closely sampled, from the first event until just after the last."
            )
        if amounts := [driver.input for driver in drivers if driver.value is None]:
            shown = min(len(table.member), len(deviation_hz))
            caption = f"A dot for each of {which} members, against the {causes.INPUTS[amounts[0]][0]}."
            caption += " Crosses along the top are members that failed." * bool(statistics.failed)
            page.figure("drivers", dip_against(table, amounts[0], shown), caption)
    if statistics.spreads:
        page.heading("Metrics")
        among = f"the {count(statistics.members - statistics.failed, 'member')} that ran to the end"
        bands = f"{1000 * study.settings.run.band_hz:g} mHz of nominal"
        bands += ", or 1 MW of least cost" * bool(study.labels.units)
        page.table(*_spreads(statistics), f"Over {among}. Settled means within {bands}.")
        caption = f"The distribution of each metric over {among}." + " Dashed lines are the limits." * bool(limits)
        page.figure("metrics", histograms(statistics, limits), caption)
    page.heading("Worst members")
    rows = [(str(worst.member), _fate(worst), story(study, worst.member, worst.status)) for worst in statistics.worst]
    replay = f"ofcjax simulate {RERUN}/study.toml --member {statistics.worst[0].member} --out replay"
    page.table(("Member", "Outcome", "What happens"), rows, f"To replay one, from this folder: {replay}")
    page.heading("Study")
    page.code(study.source.text, "The study file")
    return page


def is_sample(study: Study) -> bool:
    """A list of every outage or point, with nothing drawn, is a census and has no sampling error.

    Nor are the members that a search for rare breaches chose a sample of the study's own distributions.
    """
    ensemble = study.ensemble
    listed = ensemble.plan.outage is not None or ensemble.plan.points is not None
    return (ensemble.random or not listed) and ensemble.draws is None


def outcome(
    study: Study,
    statistics: Statistics,
    outages: Sequence[causes.Outage],
    drivers: Sequence[Driver],
    points: PointTable | None,
) -> str:
    """How the members ended, and why, in a few sentences."""
    hours = points and point_report.outcome(points, drawn=study.ensemble.ids is None)
    return " ".join(filter(None, [_ending(statistics), hours, causes.worst_outages(outages), causes.finding(drivers)]))


def tables(statistics: Statistics, table: MemberTable, outages: Sequence[causes.Outage]) -> list[Table]:
    """For the terminal."""
    found = [_spreads(statistics)] * bool(statistics.spreads) + [_chances(statistics)] * (len(statistics.chances) > 1)
    if outages:
        header, rows = causes.outage_table(table, outages[:_MOST_IN_TERMINAL])
        found.append((("Worst outages", *header[1:]), rows))
    return found


def cost(members: int, timings: Mapping[str, float]) -> str:
    each = f"{1000 * timings['compute_s'] / members:.3g} ms a member"
    return f"Computing took {timings['compute_s']:.1f} s ({each}), and compiling {timings['compile_s']:.1f} s."


def _ending(statistics: Statistics) -> str:
    ways = [f"{number:,} {FAILURES[status]}" for status, number in statistics.statuses.items() if status != "ok"]
    failed = f"{statistics.failed:,} failed ({', '.join(ways)})" if ways else "none failed"
    text = f"Of {count(statistics.members, 'member')}, {failed}."
    if statistics.failed == statistics.members:
        return text
    rest = " of the rest" if ways else ""
    if len(statistics.chances) > 1:
        crossing = statistics.members - statistics.secure - statistics.failed
        text += f" {f'{crossing:,}' if crossing else 'None'}{rest} crossed a limit."
        text += f" By the criteria, {statistics.secure:,} of them {'is' if statistics.secure == 1 else 'are'} secure."
    nadir = statistics.spreads["nadir_hz"]
    return f"{text} The lowest frequency{rest} was {nadir.min:.4f} Hz, in member {nadir.worst_member}."


def _spreads(statistics: Statistics) -> Table:
    rows: list[Sequence[str]] = []
    for name, spread in statistics.spreads.items():
        title, unit, *_ = METRICS[name]
        mean = ABSENT if spread.unsettled else metric(name, spread.mean)
        figures = (metric(name, value) for value in (spread.min, spread.median, spread.max))
        rows.append((title + f" ({unit})" * bool(unit), mean, *figures, str(spread.worst_member)))
    return ("Metric", "Mean", "Least", "Median", "Most", "Worst member"), rows


def _chances(statistics: Statistics) -> Table:
    rows: list[Sequence[str]] = []
    for name, chance in statistics.chances.items():
        interval = [" to ".join(map(_percent, chance.interval)) + " %"] if chance.interval else []
        share = f"{_percent(chance.share)} %"
        yearly = [] if chance.per_year is None else [f"{chance.per_year:.3g}"]
        rows.append((crossing(name, chance.limit, statistics.failed), f"{chance.members:,}", share, *interval, *yearly))
    first = statistics.chances["failure"]
    shares = ("Chance", f"{100 * CONFIDENCE:g} % interval") if first.interval else ("Share",)
    return ("Outcome", "Members", *shares, *["Events a year"] * (first.per_year is not None)), rows


def crossing(name: str, limit: float | None, failed: int) -> str:
    if name not in METRICS:
        return {"failure": "The run fails", "any": "Any of these"}[name]
    title, unit, *_ = METRICS[name]
    side = "below" if METRICS[name].floor else "above"
    return f"{title} {side} {limit:g} {unit}".strip() + ", or failure" * bool(failed)


def _percent(share: float) -> str:
    """To three figures, but never rounded up to certainty."""
    figures = 3 if share <= 0.99 or share == 1 else 1 - math.floor(math.log10(1 - share))
    return np.format_float_positional(100 * share, figures, fractional=False, trim="-")


def _chances_caption(study: Study) -> str:
    limits = "A failed member counts against every limit." if limits_of(study) else "Set limits in [criteria]."
    if study.ensemble.draws is not None:
        return f"{limits} These members were chosen to break the limits, so their shares are no chances."
    if not is_sample(study):
        return f"{limits} Each case is run once, so these are counts and not estimates."
    sobol = "; Sobol's points usually do better" * (study.ensemble.sampling == "sobol")
    return f"{limits} The intervals take the members for independent draws{sobol}."


def _fate(worst: Worst) -> str:
    if worst.status == "ok":
        return f"Fell to {worst.nadir_hz:.4f} Hz"
    return FAILURES[worst.status].capitalize() + f" at {worst.failed_at_s:.3g} s" * (worst.status != "no-start")


def story(study: Study, member: int, status: str) -> str:
    """A member's own point and factors, and its events or else why it could not start."""
    (_, events, factors), points = study.ensemble.member(member), study.ensemble.plan.points
    own = ", ".join(f"{name.replace('_', ' ')} × {getattr(factors, name):.3g}" for name in study.ensemble.uncertainty)
    point = f"point {points.name[factors.point]}" if points and factors else ""
    happenings = dataclasses.replace(study.timeline, events=events).happenings()
    told = [
        what if k and time_s == happenings[k - 1].time_s else f"at {time_s:.4g} s {what}"
        for k, (time_s, what) in enumerate(happenings[:_MOST_EVENTS])
    ]
    if len(happenings) > _MOST_EVENTS:
        told.append(f"and {len(happenings) - _MOST_EVENTS:,} more")
    if status == "no-start" and factors is not None:
        try:
            study.plant.variant(factors)
        except InputError as error:
            told = [error.cause]
    text = "; ".join(filter(None, [point, own, *told])) or "nothing"
    return text[0].upper() + text[1:]
