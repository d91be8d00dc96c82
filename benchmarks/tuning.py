"""Gradient tuning beside CMA-ES and random search: python -m benchmarks.tuning

All three minimise one score, on the same members and the same fast path, within the same bounds on the gains. The
score is the tuner's objective, which is 1 at the start, plus a penalty for more ramping or slower dispatch than the
starting gains have. Compilation is left out. The gradient tuner's time includes its checks and their eigenvalues,
which the other two are spared.
"""

# ruff: noqa: E402 (JAX must be set up before the rest is imported)
import argparse
import itertools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ofcjax.cli.startup import start_jax

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
start_jax()

import cma
import equinox as eqx
import jax
import numpy as np

from ofcjax.config.source import Source
from ofcjax.control.base import Bounds, Measurements, PerLink, Units
from ofcjax.control.primal_dual import PrimalDual, PrimalDualState
from ofcjax.report import style
from ofcjax.study.study import Study, load_study
from ofcjax.study.writing import edited
from ofcjax.system.batch import ladder_for, simulate_batch
from ofcjax.system.events import LoadSteps
from ofcjax.system.loop import ClosedLoop
from ofcjax.tune.descent import Schedule, descend
from ofcjax.tune.figures import true_figures
from ofcjax.tune.goal import Goal
from ofcjax.tune.gradient import COARSE_ERROR
from ofcjax.tune.problem import Problem
from ofcjax.tune.workload import Workload

MEMBERS = 64
UNTIL_S = 30.0
PENALTY = 2.0  # for each share by which a limit is broken; a share more of ramp buys about 0.35
SIGMA = 0.5  # the first spread of the logarithms of the gains, for CMA-ES and for random search
IMAGE = Path(__file__).parent.parent / "docs" / "images" / "tuning-benchmark.png"

Scores = Iterator[float]  # each as soon as it is known
Curve = tuple[np.ndarray, np.ndarray]  # times, and the best score by then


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
    loop = Study(Source(study.source.path, edited(study.source.text, changes))).closed_loop()
    return loop.with_controller(WeightedLinks(**vars(loop.controller), weight=jax.device_put(np.full(len(links), 0.5))))


def score(problem: Problem, means: np.ndarray) -> float:
    return float(problem.prices @ means + PENALTY * np.maximum((means - problem.ceilings) / problem.scales, 0).sum())


@eqx.filter_jit
def _run(loop: ClosedLoop, steps: LoadSteps) -> tuple:
    run = simulate_batch(ladder_for(loop, UNTIL_S), steps)
    return run.metrics, run.error


def evaluate(problem: Problem, x: np.ndarray) -> float:
    """A member whose error is more than the gradient tuner would trust counts as never settling."""
    loop = problem.work.loop.with_controller(problem.coordinates.controller(x))
    metrics, error = jax.device_get(_run(loop, problem.work.members.load_steps))
    figures = true_figures(metrics, ~(error <= COARSE_ERROR), loop.frequency_hz, UNTIL_S)
    return score(problem, figures.mean(axis=0)) if np.isfinite(figures).all() else np.inf


def gradient(problem: Problem, seed: int) -> Scores:
    for progress in descend(problem, Schedule(seed=seed, check_every=5)):
        yield min(score(problem, check.means) for check in progress.checks)


def cma_es(problem: Problem, seed: int) -> Scores:
    space = problem.coordinates
    options = {"bounds": [space.lower, space.upper], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(space.start, SIGMA, options)
    while True:
        candidates, scores = search.ask(), []
        for x in candidates:
            scores.append(evaluate(problem, x))
            yield scores[-1]
        search.tell(candidates, np.minimum(scores, 1e6).tolist())


def random_search(problem: Problem, seed: int) -> Scores:
    """Steps of random direction and size from the best gains so far. Sampling the whole box would do far worse."""
    space, random = problem.coordinates, np.random.default_rng(seed)
    best, least = space.start, 1.0
    while True:
        x = np.clip(best + SIGMA * 0.1 ** random.random() * random.standard_normal(len(best)), space.lower, space.upper)
        if (found := evaluate(problem, x)) < least:
            best, least = x, found
        yield found


METHODS: dict[str, Callable[[Problem, int], Scores]] = {
    "Gradient": gradient,
    "CMA-ES": cma_es,
    "Random search": random_search,
}


def timed(scores: Scores, budget_s: float) -> Curve:
    start, points = time.perf_counter(), [(0.0, 1.0)]
    for found in scores:
        if (elapsed := time.perf_counter() - start) > budget_s:
            break
        points.append((elapsed, found))
    times, values = np.transpose(points)
    return times, np.minimum.accumulate(values)


def race(problem: Problem, seeds: int, budget_s: float) -> dict[str, list[Curve]]:
    list(descend(problem, Schedule(steps=20)))  # compiles
    evaluate(problem, problem.coordinates.start)
    return {name: [timed(method(problem, seed), budget_s) for seed in range(seeds)] for name, method in METHODS.items()}


def table(races: dict[int, dict[str, list[Curve]]], budget_s: float) -> str:
    """Medians over the seeds, with the range in brackets. The target is the median of CMA-ES's final scores."""

    def spread(values: list[float], form: str) -> str:
        low, middle, high = (
            f"{v:{form}}" if v < np.inf else "never" for v in (min(values), np.median(values), max(values))
        )
        return f"{middle} ({low} to {high})"

    lines = [f"| gains | method | score after {budget_s:g} s | seconds to CMA-ES's final score |", "| --- " * 4 + "|"]
    for gains, curves in races.items():
        target = np.median([best[-1] for _, best in curves["CMA-ES"]])
        for name, runs in curves.items():
            reached = [times[best <= target].min(initial=np.inf) for times, best in runs]
            lines.append(
                f"| {gains} | {name} | {spread([best[-1] for _, best in runs], '.3f')} | {spread(reached, '.1f')} |"
            )
    return "\n".join(lines)


def draw(races: dict[int, dict[str, list[Curve]]], budget_s: float) -> style.Plot:
    grid = np.geomspace(budget_s / 200, budget_s, 200)
    with style.plot(1, len(races)) as (figure, panels):
        for axes, (gains, curves) in zip(panels, races.items(), strict=True):
            for (name, runs), colour in zip(curves.items(), style.COLOURS, strict=False):
                scores = [best[np.searchsorted(times, grid, "right") - 1] for times, best in runs]
                low, median, high = np.percentile(scores, [0, 50, 100], axis=0)
                axes.fill_between(grid, low, high, color=colour, alpha=0.18, linewidth=0)
                axes.plot(grid, median, color=colour, label=name)
            axes.set(title=f"{gains} gains", xlabel="Wall time (s)", ylabel="Best score so far", xscale="log")
        style.legend(panels[-1])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=13.0, help="for each method, size and seed")
    parser.add_argument("--image", type=Path, default=IMAGE)
    arguments, study, races = parser.parse_args(), load_study("ensemble"), {}
    for loop in (study.closed_loop(), hundred_gains(study)):
        problem = Problem(Workload(loop, study.members(MEMBERS), UNTIL_S), Goal(), unseen=0)
        races[len(problem.coordinates.start)] = race(problem, arguments.seeds, arguments.seconds)
    print(table(races, arguments.seconds))
    arguments.image.write_bytes(draw(races, arguments.seconds).png())


if __name__ == "__main__":
    main()
