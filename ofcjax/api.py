"""What the commands `check`, `montecarlo` and `tune` compute, as functions that write no files."""

import dataclasses
import json
from typing import Any

import numpy as np
import pandas

from ofcjax.control.base import AbstractController
from ofcjax.ensemble.job import STATUSES
from ofcjax.ensemble.schedule import Schedule, run_here
from ofcjax.report.check import as_data
from ofcjax.report.tuning import reservations
from ofcjax.store.summary import strict_json
from ofcjax.study.campaign import Campaign
from ofcjax.study.study import Study
from ofcjax.system.metrics import Metrics
from ofcjax.workflows import check as checking
from ofcjax.workflows.montecarlo import plan


@dataclasses.dataclass(frozen=True)
class TunedGains:
    """What `tune_gains` returns. The figures are those of the confirmation, on members kept out of the training.

    Attributes:
        controller: the study's controller with the tuned gains, for `Study.with_controller`.
        holds: whether every limit of [tune] is met.
        before, after: the means of `dip_hz`, `settling_s`, `dispatch_settling_s`, `ramp_mw_per_s` and
            `limit_excess_mw`, the number of members that `failed`, and the least `damping_ratio` and `decay_per_s`.
        warnings: reasons to doubt the result, such as too few members to keep any unseen.
    """

    controller: AbstractController
    holds: bool
    before: dict[str, float]
    after: dict[str, float]
    warnings: tuple[str, ...]


def check_study(study: Study) -> dict[str, Any]:
    """Whether the study will work: what `ofcjax check --json` prints, with the units in the keys."""
    return json.loads(strict_json(as_data(checking.check_study(study))))


def run_ensemble(study: Study, members: int | None = None) -> pandas.DataFrame:
    """Run the first so many members of [ensemble], or all, each on the fastest path that is accurate enough.

    The table has a row for each `member`, and the columns of members.csv: `status`, the metrics and `failed_at_s`,
    with the units in their names. NaN marks what does not apply, such as any metric of a failed member, and a settling
    time is infinite for a member that ends unsettled. `attrs["warnings"]` has what the command would warn of.
    """
    count = len(study.ensemble) if members is None else members
    if count < 1:
        raise ValueError(f"members is {count}, but must be at least 1")
    with study.source.at("ensemble"):
        study.ensemble.require(count)
    job, warnings = plan(study)
    chunks = run_here(job, Schedule(job, study.ensemble, [range(count)]))
    table = pandas.concat([pandas.DataFrame(chunk.columns) for chunk in chunks]).set_index("member")
    table = table.assign(status=np.take(STATUSES, table["status"].to_numpy()))
    table = table[["status", *Metrics._fields, "failed_at_s"]]
    table.attrs["warnings"] = tuple(warnings)
    return table


def tune_gains(study: Study) -> TunedGains:
    """Tune the controller as [tune] says, and confirm the result on unseen members. This makes no sweep."""
    campaign = Campaign(study)
    tuned = campaign.confirm(campaign.train(campaign.section.goal, None, lambda progress: None, lambda steps: None))
    found, warnings = tuned.confirmation, (*campaign.warnings, *reservations(campaign, tuned))
    return TunedGains(tuned.tuning.controller, found.holds, found.before.means, found.after.means, warnings)
