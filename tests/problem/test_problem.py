from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.problem import Discrete, Independent
from tests.builders import random_problem


def test_probabilities_near_one_are_normalised_with_a_warning(caplog):
    scenarios = n2.ScenarioSet([[1], [2], [3]], [0.333] * 3)
    assert scenarios.probabilities == pytest.approx([1 / 3] * 3)
    assert "0.999" in caplog.text


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: n2.ScenarioSet([[1], [2]], [0.5, 0.3]), "sum to 0.8"),
        (lambda: n2.ScenarioSet([[1], [2]], [1.5, -0.5]), "negative"),
        (lambda: n2.ScenarioSet([[1], [np.nan]]), r"nan at index \[1, 0\]"),
        (lambda: n2.ScenarioSet([1, 2]), "shape"),
        (lambda: n2.Stage([1, 2], [[1, 2, 3]]), r"expected \(rows, 2\)"),
        (lambda: n2.Stage([1, 2], names=["a", "a"]), "'a' more than once"),
        (lambda: n2.Stage([1, 2, 3], integer=[0, 1, 2]), "not their indices"),
        (lambda: replace(random_problem(0), technology=np.ones((2, 4))), "expected 4"),
        (lambda: replace(random_problem(0), random=[n2.RandomEntry("d", "rhs", "no")]), "'no'"),
        (lambda: replace(random_problem(0), random=[n2.RandomEntry("d", "rhs", 3)]), "ambiguous"),
        (lambda: replace(random_problem(0), distribution=lambda rng: [1, 2]), "expected 8"),
        (lambda: replace(random_problem(0), distribution=lambda rng: 1 / 0), "ZeroDivision"),
        (lambda: random_problem(0).decision([1, 0.5, 0, 0]), "x1 = 0.5 must be an integer"),
        (lambda: random_problem(0).decision([0, 0, 0, 0]), "row a0"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(n2.InputError, match=message):
        build()


def test_the_fingerprint_follows_the_recourse_only():
    problem = random_problem(0)
    costlier = replace(problem, first=replace(problem.first, cost=2 * problem.first.cost))
    other = replace(problem, second=replace(problem.second, cost=2 * problem.second.cost))
    assert (
        costlier.recourse.fingerprint == problem.recourse.fingerprint != other.recourse.fingerprint
    )


def test_entries_with_one_target_add_up():
    net = [n2.RandomEntry("demand", "rhs", 0), n2.RandomEntry("wind", "rhs", 0, scale=-1)]
    problem = n2.TwoStageProblem(
        n2.Stage([5]), n2.Stage([2], [[1]], row_lower=0), [[1]], net, [[9, 4]]
    )
    assert n2.evaluate(problem, [1], fresh=0).objective == pytest.approx(5 + 2 * (9 - 4 - 1))


def test_independent_parts_multiply_and_huge_ones_are_only_sampled():
    coin = Discrete(n2.ScenarioSet([[0], [1]], [0.25, 0.75]))
    support = Independent((coin, Discrete(n2.ScenarioSet([[5], [6]]))), order=(1, 0)).support()
    listed = dict(zip(map(tuple, support.values), support.probabilities, strict=True))
    assert listed == pytest.approx({(5, 0): 0.125, (6, 0): 0.125, (5, 1): 0.375, (6, 1): 0.375})
    huge = Independent((coin,) * 300)
    assert huge.outcomes == 2**300
    assert huge.sample(np.random.default_rng(0), 100).mean() == pytest.approx(0.75, abs=0.01)


def test_a_data_frame_is_matched_by_name():
    class Frame(dict):
        columns = property(dict.keys)

    frame = Frame(zip("hgfedcba", np.arange(8.0)[:, None], strict=True))
    assert random_problem(0).scenario_set(frame).values.tolist() == [[7, 6, 5, 4, 3, 2, 1, 0]]
