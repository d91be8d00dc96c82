"""The tuner beside CMA-ES.

Both minimise one score, with the same members, the same fast path and the same bounds on the
gains. The score is the tuner's objective, which is 1 at the start, plus a penalty for more ramping or slower dispatch
than the starting gains have. The limits on the delay margin and on outages are off, since their eigenvalues would
cost CMA-ES more than its runs do. Compilation is left out. The tuner's time includes its checks and its tests of
stability, which CMA-ES is spared.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import cma
import equinox as eqx
import jax
import numpy as np

from benchmarks.common import TINY, print_row, save_image, sized
from ofcjax.config.tune import Schedule
from ofcjax.engine.choice import Settings, room_for
from ofcjax.engine.runner import run_traced
from ofcjax.report import style
from ofcjax.study.study import load_study
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import replaced
from ofcjax.tune.descent import descend
from ofcjax.tune.figures import true_figures
from ofcjax.tune.goal import Goal
from ofcjax.tune.gradient import COARSE_ERROR
from ofcjax.tune.problem import Problem
from ofcjax.tune.workload import Workload

MEMBERS, SEEDS, STEPS = sized(32), sized(5, 1), sized(Schedule.steps, 2)
UNTIL_S = 30.0
SETTINGS = Settings(np.float64(UNTIL_S))
PENALTY = 2.0  # for each share by which a limit is broken; a share more of ramp buys about 0.35
SIGMA = 0.5  # CMA-ES's first spread of the logarithms of the gains
STALL = (sized(100, 1), 1.0 if TINY else 1e-3)  # CMA-ES has converged once so many generations gain less than this

Scores = Iterator[float]  # each as soon as it is known


class Curve(NamedTuple):
    times_s: np.ndarray
    best: np.ndarray  # the least score by then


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


def tuner(problem: Problem, seed: int, steps: int = STEPS, starts: int | None = None) -> Scores:
    for progress in descend(problem, Schedule(steps, seed=seed, starts=starts)):
        yield score(problem, progress.best.means)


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


def timed(scores: Scores) -> Curve:
    start = time.perf_counter()
    return Curve(*np.transpose([(0.0, 1.0), *((time.perf_counter() - start, found) for found in scores)]))


def report() -> None:
    study = load_study("ensemble")
    work = Workload(study.closed_loop(), study.members(MEMBERS), UNTIL_S)
    problem = Problem(work, Goal(min_delay_margin_s=0, stable_after_outages=False), unseen=0)
    list(tuner(problem, 0, sized(10, 2)))  # these two compile all that the race can need
    evaluate(problem, problem.coordinates.start)
    times_s, scores = timed(cma_es(problem, 0))
    curves = {"CMA-ES": [Curve(times_s, np.minimum.accumulate(scores))]}
    for name, starts in {"ofcjax, with its usual four starts": None, "ofcjax, with one start": 1}.items():
        curves[name] = [timed(tuner(problem, seed, starts=starts)) for seed in range(SEEDS)]
    print_row(["method", "final score, for each seed", "time (s)"], header=True)
    with style.plot() as (figure, axes):
        for (name, runs), colour in zip(curves.items(), style.COLOURS, strict=False):
            print_row(
                [
                    name,
                    ", ".join(f"{run.best[-1]:.3f}" for run in runs),
                    ", ".join(f"{run.times_s[-1]:.0f}" for run in runs),
                ]
            )
            for seed, run in enumerate(runs):
                axes.step(*run, where="post", color=colour, label=None if seed else name)
        axes.set(xlabel="Wall time (s)", ylabel="Best score so far", xscale="log")
        axes.set_xlim(left=0.3)
        style.legend(axes)
    save_image("tuning-benchmark.png", figure.png())
