"""The page of a tuning."""

from collections.abc import Sequence

from ofcjax.analysis.names import listed
from ofcjax.report import tuning as words
from ofcjax.report import tuning_plots as plots
from ofcjax.report.page import Page
from ofcjax.report.words import count, describe
from ofcjax.workflows.tune import SWEEPS, Findings, Tuner

_MOST_LISTED = 120  # gains
_METHODS = {"sqp": "Sequential quadratic programming", "adam": "Adam"}


def tuning_page(tuner: Tuner, found: Findings, warnings: Sequence[str]) -> Page:
    study, (tuning, confirmation) = tuner.study, found.tuned
    goal, gains = confirmation.goal, tuner.gains(tuning)
    page = Page(f"Tuning of {study.name}", describe(study))
    page.verdict(words.outcome(tuner, found), good=confirmation.holds)
    page.warnings(warnings)

    page.heading("Before and after")
    page.text(f"{words.judged_on(tuner)} They ran at a tolerance of {tuner.tolerance:g} Hz.")
    note = "Means over the members, and the worst member. The dip is the largest distance from nominal frequency."
    note += " ± gives a 95 % confidence interval." * (len(tuner.confirming) > 1)
    page.table(words.COMPARISON_HEADER, words.comparison_rows(confirmation), note)
    for tail in sorted({goal.tail, goal.limit_tail} - {1.0}):
        caption = f"Means over {words.share_of(tail)} (CVaR)."
        page.table(words.COMPARISON_HEADER, words.comparison_rows(confirmation, tail), caption)
    page.table(words.MARGIN_HEADER, words.margin_rows(confirmation), _margins_note(tuner, found))
    caption = f"Limits on figures are for the mean over {words.share_of(goal.limit_tail)}."
    page.table(words.LIMIT_HEADER, words.limit_rows(confirmation), caption)
    caption = "The system frequency: the median member, the range of the middle 90 %, and, dashed, the member with the"
    caption += " largest dip. Dotted lines mark the band."
    page.figure("frequency", plots.frequency(confirmation, tuner.confirming), caption)
    caption = (
        "One point a member. Those below the line have improved. One that never settles is drawn at the run's end."
    )
    page.figure("members", plots.members(confirmation), caption)

    page.heading("Gains")
    if plain := [k for k, gain in enumerate(gains) if not gain.weight]:
        caption = "The change of each figure, in %, when one tuned gain rises by 1 %. Blue is better. Strongest first."
        page.figure(
            "sensitivity", plots.sensitivities(found.sensitivities[:, plain], [gains[k] for k in plain]), caption
        )
    rows = words.gain_rows(gains)
    caption = f"The first {_MOST_LISTED} of {len(rows)}; tuned.toml has all." if len(rows) > _MOST_LISTED else ""
    page.table(("Gain", "Of", "Before", "After", "At a bound"), rows[:_MOST_LISTED], caption)

    for name, points in found.sweeps.items():
        swept = words.SHOWN[name][0]
        page.heading(f"{swept} against dip")
        caption = f"Each point is a tuning of its own, under another limit on the {swept.lower()}."
        plot = plots.sweep(name, confirmation, [point.confirmation for point in points.values()])
        page.figure("sweep" if name == "ramp_mw_per_s" else "margin-sweep", plot, f"{caption} Bars are 95 % intervals.")
        caption = f"The gains of each point are in the folder as {SWEEPS[name]}-LIMIT.toml."
        page.table(*words.sweep_table(name, points), caption)

    page.heading("Training")
    ending = "converged" if tuning.progress.status == "converged" else "reached the most steps allowed"
    starts = f" from {len(tuning.progress.starts) + 1} starts" * bool(tuning.progress.starts)
    page.text(
        f"{words.aim(goal)} {_METHODS[tuner.method]} trained on {count(len(tuner.training), 'member')}, "
        f"and {ending} after {count(tuning.progress.step, 'step')}{starts}."
    )
    caption = "Checks on all the training members. The result is the best one that is inside every limit by a margin."
    caption += " A later start begins with a jump, and is shown only if it won." * bool(starts)
    page.figure("training", plots.training(tuning), caption)
    page.code(study.source.text, "The study file, with its starting gains")
    return page


def _margins_note(tuner: Tuner, found: Findings) -> str:
    note = "By the eigenvalues about the start."
    if found.tuned.confirmation.margins[0].delay_margin_s is not None:
        note += " The delay margin is the least true delay on the messages at which the loop is unstable."
    if outages := tuner.outages:
        note += f" The outages are the loss of {listed(outages)}, one at a time."
    return note
