"""The tuner beside CMA-ES: python -m benchmarks.tuning

All methods minimise one score, on one core, with the same members, the same fast path and the same bounds on the
gains. The score is the tuner's objective, which is 1 at the start, plus a penalty for more ramping or slower dispatch
than the starting gains have. The limits on the delay margin and on outages are off, since their eigenvalues would
cost CMA-ES more than its runs do. Compilation is left out. The tuner's time includes its checks and its tests of
stability, which CMA-ES is spared.
"""

# ruff: noqa: E402 (JAX must be set up before the rest is imported)
import argparse
import itertools
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ofcjax.cli.startup import start_jax

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
start_jax()

import cma
import equinox as eqx
import jax
import numpy as np

from ofcjax.config.tune import Method, Schedule
from ofcjax.control.base import Bounds, Measurements, PerLink, Units
from ofcjax.control.primal_dual import PrimalDual, PrimalDualState
from ofcjax.engine.choice import Settings, room_for
from ofcjax.engine.runner import run_traced
from ofcjax.report import style
from ofcjax.study.study import Study, load_study
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import replaced
from ofcjax.tune.descent import descend
from ofcjax.tune.figures import true_figures
from ofcjax.tune.goal import Goal
from ofcjax.tune.gradient import COARSE_ERROR
from ofcjax.tune.problem import Problem
from ofcjax.tune.workload import Workload

MEMBERS = 32
UNTIL_S = 30.0
SETTINGS = Settings(np.float64(UNTIL_S))
PENALTY = 2.0  # for each share by which a limit is broken; a share more of ramp buys about 0.35
SIGMA = 0.5  # CMA-ES's first spread of the logarithms of the gains
NEAR = 1.01  # times the best score
STALL = (100, 1e-3)  # CMA-ES has converged once so many generations improve its best score by less than this
IMAGE = Path(__file__).parent.parent / "docs" / "images" / "tuning-benchmark.png"

Scores = Iterator[float]  # each as soon as it is known


class Curve(NamedTuple):
    times_s: np.ndarray
    best: np.ndarray  # the least score by then
    finished: bool  # within the time allowed


Race = dict[str, list[Curve]]


class WeightedLinks(PrimalDual):
    """The paper's controller with a weight on each link, which gives it more gains."""

    weight: PerLink | None = None

    def derivative(self, state: PrimalDualState, seen: Measurements, units: Units) -> tuple:
        return super().derivative(state, seen._replace(link_up=seen.link_up * self.weight), units)

    def tunable(self, units: Units) -> dict[str, Bounds]:
        return super().tunable(units) | {"weight": Bounds()}


def hundred_gains(study: Study) -> ClosedLoop:
    """All ten machines under control, with 35 links. Their costs make the case's own dispatch the cheapest."""
    buses, mw = [int(bus) for bus in study.labels.machines], 100 * np.asarray(study.closed_loop().point.active_power)
    units = [
        {"bus": bus, "max_mw": 1500, "a": 2e-4, "b": 0.25 - 2e-4 * float(p)} for bus, p in zip(buses, mw, strict=True)
    ]
    links = [[buses[i], buses[j]] for i, j in itertools.combinations(range(10), 2) if j - i not in (4, 6)]
    changes = {("controller", "units"): units, ("controller", "links"): links}
    changes |= {("controller", "k_p"): 0.4, ("controller", "tau"): 0.4}
    loop = study.updated(changes).closed_loop()
    return loop.with_controller(WeightedLinks(**vars(loop.controller), weight=jax.device_put(np.full(len(links), 0.5))))


def score(problem: Problem, means: np.ndarray) -> float:
    return float(problem.prices @ means + PENALTY * np.maximum((means - problem.ceilings) / problem.scales, 0).sum())


@eqx.filter_jit
def _run(loop: ClosedLoop, members: Events, room: int) -> tuple:
    """On the first level of the ladder."""
    run, error, _ = run_traced(0, loop, members, SETTINGS, room)
    return run.metrics, error


def evaluate(problem: Problem, x: np.ndarray) -> float:
    """A member whose error is more than the gradient tuner would trust counts as never settling."""
    loop, members = replaced(problem.work.loop, problem.coordinates.parameters(x)), problem.work.members
    metrics, error = jax.device_get(_run(loop, members, room_for(0, loop, members, SETTINGS)))
    figures = true_figures(metrics, ~(error <= COARSE_ERROR), UNTIL_S, loop.frequency_hz)
    return score(problem, figures.mean(axis=0)) if np.isfinite(figures).all() else np.inf


def tuner(method: Method, problem: Problem, seed: int) -> Scores:
    for progress in descend(problem, Schedule(seed=seed, method=method)):
        yield min(score(problem, check.means) for check in progress.checks)


def cma_es(problem: Problem, seed: int) -> Scores:
    space, (generations, least_gain) = problem.coordinates, STALL
    options = {"bounds": [space.lower, space.upper], "seed": seed + 1, "verbose": -9}
    search, best = cma.CMAEvolutionStrategy(space.start, SIGMA, options), [np.inf] * generations
    while not search.stop() and not best[-generations] - best[-1] < least_gain:
        candidates, scores = search.ask(), []
        for x in candidates:
            scores.append(evaluate(problem, x))
            yield scores[-1]
        search.tell(candidates, np.minimum(scores, 1e6).tolist())
        best.append(min(best[-1], *scores))


METHODS: dict[str, Callable[[Problem, int], Scores]] = {
    "SQP": partial(tuner, "sqp"),
    "Adam": partial(tuner, "adam"),
    "CMA-ES": cma_es,
}


def timed(scores: Scores, budget_s: float) -> Curve:
    start, points, finished = time.perf_counter(), [(0.0, 1.0)], True
    for found in scores:
        points.append((time.perf_counter() - start, found))
        if not (finished := points[-1][0] < budget_s):
            break
    times, values = np.transpose(points)
    return Curve(times, np.minimum.accumulate(values), finished)


def race(loop: ClosedLoop, study: Study, seeds: int, budget_s: float) -> Race:
    work = Workload(loop, study.members(MEMBERS), UNTIL_S)
    problem = partial(Problem, work, Goal(min_delay_margin_s=0, stable_after_outages=False), unseen=0)
    # These compile all that the race can need.
    work.trial({}, fast=False)
    for method in ("sqp", "adam"):
        list(descend(problem(), Schedule(steps=10, method=method)))
    evaluate(problem(), problem().coordinates.start)
    return {name: [timed(run(problem(), seed), budget_s) for seed in range(seeds)] for name, run in METHODS.items()}


def table(races: dict[int, Race]) -> str:
    """A row for each run."""
    header = ["gains", "method", "seed", "final score", "ran for (s)", "finished", "seconds to within 1 % of the best"]
    rows = [header, ["---"] * len(header)]
    for gains, curves in races.items():
        target = NEAR * min(curve.best[-1] for runs in curves.values() for curve in runs)
        for name, runs in curves.items():
            for seed, (times_s, best, finished) in enumerate(runs):
                reached = f"{times_s[best <= target][0]:.1f}" if best[-1] <= target else "never"
                ending = f"{best[-1]:.4f}", f"{times_s[-1]:.0f}", "yes" if finished else "no"
                rows.append([str(gains), name, str(seed), *ending, reached])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(races: dict[int, Race]) -> style.Plot:
    with style.plot(1, len(races), squeeze=False) as (figure, (panels,)):
        for axes, (gains, curves) in zip(panels, races.items(), strict=True):
            for (name, runs), colour in zip(curves.items(), style.COLOURS, strict=False):
                for seed, (times_s, best, _) in enumerate(runs):
                    axes.step(times_s, best, where="post", color=colour, label=None if seed else name)
            axes.set(title=f"{gains} gains", xlabel="Wall time (s)", ylabel="Best score so far", xscale="log")
            axes.set_xlim(left=0.3)
        style.legend(panels[-1])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=3600.0, help="the most for each method, size and seed")
    parser.add_argument("--gains", type=int, nargs="+", choices=(16, 100), default=(16, 100))
    parser.add_argument("--image", type=Path, default=IMAGE)
    arguments, study = parser.parse_args(), load_study("ensemble")
    loops = {gains: hundred_gains(study) if gains == 100 else study.closed_loop() for gains in arguments.gains}
    races = {gains: race(loop, study, arguments.seeds, arguments.seconds) for gains, loop in loops.items()}
    print(table(races))
    arguments.image.write_bytes(draw(races).png())


if __name__ == "__main__":
    main()
