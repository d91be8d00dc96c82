"""Which gains matter: the derivative of each figure with respect to each gain."""

import numpy as np

from ofcjax.config.tune import Schedule
from ofcjax.tune.descent import Tuning, differentiator_for
from ofcjax.tune.figures import FIGURES, SMALL
from ofcjax.tune.obstacles import Slopes

_BATCHES = 2
_SHARPNESS = 10.0


def mean_slopes(tuning: Tuning, schedule: Schedule) -> Slopes:
    """The gradient of each figure's mean at the tuned gains.

    It is taken over the first training members, through the compiled code of the training, and so through the
    figures' stand-ins.
    """
    problem, best, level = tuning.problem, tuning.progress.best, tuning.progress.level
    x, means = best.x, best.means
    differentiate = differentiator_for(problem, schedule)
    chosen = np.arange(len(problem.work))[: _BATCHES * differentiate.batch(level)]

    def row(figure: int) -> np.ndarray:
        if FIGURES[figure] not in differentiate.figures or means[figure] < 1e-6 * SMALL[figure] or problem.diverges(x):
            return 0 * x
        weights = np.tile(np.eye(len(FIGURES))[figure] / len(chosen), (len(chosen), 1))
        slope = differentiate(tuning.parameters, chosen, weights, _SHARPNESS, level)
        return problem.coordinates.pull_back(x, slope.gradient)

    return np.array([row(figure) for figure in range(len(FIGURES))])


def sensitivities(tuning: Tuning, slopes: Slopes) -> Slopes:
    """The percentage by which each figure's mean changes when one gain rises by 1 %.

    For a gain of either sign, the rise is 0.3 % of its field's typical size.
    """
    return slopes / np.maximum(tuning.progress.best.means, SMALL)[:, None]
