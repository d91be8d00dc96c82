"""The page of a search for the least set of units."""

from ofcjax.analysis.names import listed
from ofcjax.report.page import Page
from ofcjax.report.words import count, describe
from ofcjax.study.study import Study
from ofcjax.workflows.least_set import WITHIN_MW, LeastSet


def least_set_page(study: Study, found: LeastSet) -> Page:
    page = Page(f"Which units to control in {study.name}", describe(study))
    page.verdict(outcome(study, found), good=found.study is not None)
    page.warnings(found.warnings)
    assert study.settings.controller is not None
    candidates = zip(study.labels.units, study.settings.controller.units, strict=True)
    page.heading("Candidates")
    page.table(
        ("Unit", "Least (MW)", "Most (MW)", "Chosen"),
        [(f"G{label}", unit.min_mw, unit.max_mw, label in found.units) for label, unit in candidates],
        "A unit that is not chosen keeps its droop, and returns to its power in the case.",
    )
    if found.rejected:
        page.heading("Sets that failed their simulation")
        page.table(("Units", "Cause"), [(_named(each.units), each.cause) for each in found.rejected])
    page.code(study.source.text, "The study file")
    return page


def outcome(study: Study, found: LeastSet) -> str:
    if found.study is None:
        return f"No set of these candidates will do. {found.obstacle}"
    return (
        f"Control {_named(found.units)}: {len(found.units)} of {count(len(study.labels.units), 'candidate')}. In a "
        f"simulation of {count(found.members, 'member')} they restore the frequency, and end within {WITHIN_MW:g} MW "
        "of every limit."
    )


def _named(units: tuple[str, ...]) -> str:
    return listed([f"G{label}" for label in units], len(units))
