"""The search for better gains: steps on a few members, and now and then a check on all of them.

A check runs every training member at the solver's full tolerance, and finds the margins. The result is the best check
that met the limits, so the steps only ever propose gains.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ofcjax.config.tune import Schedule
from ofcjax.errors import InputError
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import Parameters, replaced
from ofcjax.tune.adam import Adam
from ofcjax.tune.coordinates import Coordinates
from ofcjax.tune.gradient import Differentiator
from ofcjax.tune.guard import Guard, made_safe
from ofcjax.tune.problem import Problem
from ofcjax.tune.progress import Progress, SQPState
from ofcjax.tune.retraction import retracted
from ofcjax.tune.sqp import SQP
from ofcjax.tune.starts import elsewhere, judged, starts_for
from ofcjax.tune.workload import Workload

_MANY_GAINS = 200  # SQP keeps a matrix with a row and a column for each
_TOO_MANY_GAINS = 1000
_FEW_MEMBERS = 16  # SQP ends with all of so few in its sample


class Tuning(NamedTuple):
    """The result of `tune`. Its figures are those of the training members: `confirm` it on others."""

    problem: Problem
    progress: Progress

    @property
    def parameters(self) -> Parameters:
        """The best values of those that move."""
        return self.problem.parameters(self.progress.best.x)

    @property
    def loop(self) -> ClosedLoop:
        return replaced(self.problem.work.loop, self.parameters)

    @property
    def meets_limits(self) -> bool:
        return self.progress.best.violation == 0


def descend(
    problem: Problem,
    schedule: Schedule,
    resume: Progress | None = None,
    on_step: Callable[[], Any] = lambda: None,
    guard: Guard | None = None,
) -> Iterator[Progress]:
    """The progress at each check, from the first to the last. Each retreat from harm adds half as many steps again."""
    kind = Adam if method_for(problem.coordinates, schedule, problem.work) == "adam" else SQP
    differentiate, progress = differentiator_for(problem, schedule), resume or Progress(0, problem.coordinates.start)

    def method() -> Adam | SQP:
        steps = schedule.steps * (2 + progress.retreats) // 2
        return kind(problem, dataclasses.replace(schedule, steps=steps), differentiate, on_step)

    def advanced(progress: Progress) -> Progress:
        """To the next check. A search that has converged goes on from the next start, if any is left."""
        progress = judged(method().advance(progress))
        starts = starts_for(schedule, problem.work, problem.goal, progress.level)
        while not progress.retreats and len(progress.starts) < starts - 1 and progress.status != "running":
            if progress.status == "out-of-steps" and not progress.starts:
                break
            progress = method().begin(elsewhere(problem, progress, schedule.seed))
        return progress if progress.status == "running" else retracted(problem, differentiate, progress, schedule.seed)

    if progress.status == "unjudged":
        progress = method().begin(_checked_again(problem, progress))
    yield progress
    while True:
        while progress.status == "running":
            yield (progress := advanced(progress))
        if guard is None or (safe := made_safe(problem, guard, progress)) is progress:
            return
        if safe.status == "running" and isinstance(safe.state, SQPState):
            safe = safe._replace(state=safe.state._replace(stage=0))
        yield (progress := safe)
        if progress.status != "running":
            return


def method_for(coordinates: Coordinates, schedule: Schedule, work: Workload) -> str:
    """SQP, unless the gains are many or belong to a neural network, or many members have more than load steps."""
    count = len(coordinates.start)
    if schedule.method == "sqp" and count > _TOO_MANY_GAINS:
        raise InputError(f'method = "sqp" takes at most {_TOO_MANY_GAINS} gains, but there are {count}. Use "adam".')
    if schedule.method != "auto":
        return schedule.method
    # Trips and faults differ so much that the few on which SQP can afford to dwell mislead it. Adam keeps drawing more.
    varied = len(work) > _FEW_MEMBERS and (~work.on_ladder).mean() >= 0.25 and not work.only_load_steps
    return "adam" if varied or coordinates.networks or count > _MANY_GAINS else "sqp"


def differentiator_for(problem: Problem, schedule: Schedule) -> Differentiator:
    """Adam takes one batch at a step, and SQP two or more where they are cheap."""
    return problem.differentiator(schedule.batch, method_for(problem.coordinates, schedule, problem.work) == "sqp")


def _checked_again(problem: Problem, progress: Progress) -> Progress:
    """With the gains of its checks judged under this problem's limits; or, if it has none, with a first check."""
    judged = progress._replace(checks=(), watched=())
    for step, x in [check[:2] for check in progress.checks] or [(progress.step, progress.x)]:
        judged = problem.checked(judged._replace(step=step), x)
    return judged._replace(step=progress.step, status="running")
