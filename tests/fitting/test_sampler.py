import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.fitting.sampling.sampler import DecisionSampler
from neur2sp_jax.solvers import SolverOptions

ONES = np.ones((1, 6))
STAGES = {
    "binary": {"upper": 1, "integer": True},
    "choose two": {"matrix": ONES, "row_lower": 2, "row_upper": 2, "upper": 1, "integer": True},
    "integer knapsack": {"matrix": [[2, 3, 5, 7, 1, 4]], "row_upper": 19, "integer": True},
    "simplex": {"matrix": ONES, "row_lower": 1, "row_upper": 1},
    "free": {"lower": -np.inf},
    "mixed, linked": {
        "matrix": np.hstack([np.eye(3), -9 * np.eye(3)]),
        "row_upper": 0,
        "upper": [np.inf] * 3 + [1] * 3,
        "integer": np.arange(6) > 2,
    },
}


@pytest.mark.parametrize("name", STAGES)
def test_every_sampled_decision_is_feasible_and_they_vary(solver, name):
    stage, rng = n2.Stage(np.ones(6), **STAGES[name]), np.random.default_rng(0)
    options = SolverOptions(solver)
    anchors = DecisionSampler.around(stage, np.zeros((0, 6)), options).broad(rng, 6)
    sampler = DecisionSampler.around(stage, anchors, options)
    for points in (
        sampler.broad(rng, 40),
        sampler.explore(rng, 40, anchors),
        sampler.near(rng, 40, anchors[:2], anchors, lambda x: x.sum(axis=1)),
    ):
        activity = points @ stage.matrix.toarray().T
        assert points.shape == (40, 6) and len(np.unique(points, axis=0)) >= 6
        assert (activity >= stage.row_lower - 1e-6).all() and (
            activity <= stage.row_upper + 1e-6
        ).all()
        assert (points >= stage.lower).all() and (points <= stage.upper).all()
        assert (points[:, stage.integer] % 1 == 0).all()


def test_binaries_follow_the_papers_densities():
    stage = n2.Stage(np.ones(400), upper=1, integer=True)
    points = DecisionSampler.around(stage, np.zeros((0, 400)), SolverOptions()).broad(
        np.random.default_rng(0), 2000
    )
    assert points.mean() == pytest.approx(0.55, abs=0.02)
    assert (points.mean(axis=1) == 1).mean() == pytest.approx(0.1, abs=0.02)
