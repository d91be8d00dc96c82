"""A tuning's figures, for summary.json."""

from typing import Any

from ofcjax.study.custom import plain_values
from ofcjax.tune.figures import FIGURES
from ofcjax.workflows.tune import Findings, Tuned, Tuner

# For each limit that can be swept: the key of its list of points, and that of the limit in each.
_SWEEP_KEYS = {
    "ramp_mw_per_s": ("sweep", "ramp_limit_mw_per_s"),
    "delay_margin_s": ("margin_sweep", "min_delay_margin_s"),
}


def as_data(tuner: Tuner, found: Findings) -> dict[str, Any]:
    data = {"study": tuner.study.name, **_figures(tuner, found.tuned), "tolerance": tuner.tolerance}
    for name, (key, limit_key) in _SWEEP_KEYS.items():
        points = found.sweeps.get(name, {})
        data[key] = [{limit_key: limit, **_figures(tuner, point)} for limit, point in points.items()]
    labels = [gain.label for gain in tuner.gains(found.tuned.tuning)]
    return data | {
        "sensitivities": {"gains": labels, **dict(zip(FIGURES, found.sensitivities, strict=True))},
        "held_back_by": found.holding_back,
        "conflict": found.conflict,
        "outages": tuner.outages,
        "method": tuner.method,
        "training_members": tuner.training_ids,
        "unseen_members": tuner.unseen_ids,
    }


def _figures(tuner: Tuner, tuned: Tuned) -> dict[str, Any]:
    (tuning, confirmation), trials = tuned, {"before": tuned.confirmation.before, "after": tuned.confirmation.after}
    return {
        "status": "ok" if confirmation.holds else "limit-broken",
        "objective": confirmation.objective,
        **dict(zip(trials, confirmation.means, strict=True)),
        "worst": {side: trial.worst for side, trial in trials.items()},
        "never_settled": {side: trial.never_settled for side, trial in trials.items()},
        "intervals": confirmation.comparisons(),
        "limits": confirmation.limits,
        "gains": plain_values(tuning.parameters),
        "best_step": tuning.progress.best.step,
        "steps": tuning.progress.step,
        "converged": tuning.progress.status == "converged",
    }
