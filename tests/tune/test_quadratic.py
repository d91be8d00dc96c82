"""One step of SQP, against closed forms."""

import numpy as np

from ofcjax.tune.quadratic import HIGHEST_PRICE, quadratic_step

HESSIAN, GRADIENT, ROOM = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([-1.0, -2.0]), np.full(2, 10.0)


def step(excess, slopes, room=ROOM):
    slopes, belongs = np.reshape(slopes, (-1, 2)), np.eye(len(excess), 3, dtype=bool)
    return quadratic_step(GRADIENT, HESSIAN, np.array(excess, float), slopes, belongs, -room, room)


def test_with_no_constraint_it_is_newtons():
    np.testing.assert_allclose(step([], []).move, np.linalg.solve(HESSIAN, -GRADIENT), atol=1e-8)


def test_a_binding_constraint_gives_the_solution_of_the_optimality_conditions():
    found = step([-1, -50], [[1, 1], [1, 0]])
    expected = np.linalg.solve([[2, 0.5, 1], [0.5, 1, 1], [1, 1, 0]], [1, 2, 1])
    np.testing.assert_allclose([*found.move, *found.multipliers], [*expected, 0], atol=1e-7)


def test_a_limit_out_of_reach_is_approached_at_the_highest_price():
    found = step([5], [[1, 0]], np.full(2, 0.5))
    np.testing.assert_allclose(found.move, [-0.5, 0.5], atol=1e-8)
    assert found.multipliers[0] >= HIGHEST_PRICE
