"""Units do not matter: random problems in extreme units, against the same ones in plain units.

`NEUR2SP_TEST_SEEDS` sets how many are tried, as a count or as `FIRST:LAST`.
"""

import os
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax.solvers import LinearModel, SolverOptions, solve_model
from tests.solvers.models import reference

SEEDS = range(*map(int, os.environ.get("NEUR2SP_TEST_SEEDS", "16").split(":")))


@dataclass
class Plan:
    """Rows `technology @ x + recourse @ y >= needs`, over variables `[x, y]` from zero up."""

    first: int
    cost: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    matrix: np.ndarray
    equal: np.ndarray
    needs: np.ndarray
    weights: np.ndarray

    def optimum(self, x=None):
        """From an extensive form that shares no code with the product."""
        n, count = self.first, len(self.needs)

        def copied(values, factors):
            return np.concatenate([values[:n], *(factor * values[n:] for factor in factors)])

        blocks = np.tile(self.matrix[:, :n], (count, 1)), np.kron(np.eye(count), self.matrix[:, n:])
        upper, integer = (copied(each, [True] * count) for each in (self.upper, self.integer))
        lower = np.zeros(len(upper))
        if x is not None:
            lower[:n] = upper[:n] = x
        sides = self.needs.ravel(), np.where(self.equal, self.needs, np.inf).ravel()
        cost, matrix = copied(self.cost, self.weights), sp.csr_array(np.hstack(blocks))
        return reference(LinearModel(cost, matrix, *sides, lower, upper, integer))

    def problem(self, columns, rows, money, sign):
        """The same plan, where one of each variable, row and cost counts as so many."""
        n = self.first
        cost, upper = sign * money * self.cost / columns, self.upper * columns
        matrix, needs = rows[:, None] * self.matrix / columns, self.needs * rows
        first = n2.Stage(cost[:n], upper=upper[:n], integer=self.integer[:n])
        stage = {"row_lower": needs[0], "row_upper": np.where(self.equal, needs[0], np.inf)}
        second = n2.Stage(
            cost[n:], matrix[:, n:], **stage, upper=upper[n:], integer=self.integer[n:]
        )
        random = [n2.RandomEntry(f"need{row}", "rhs", row=row) for row in range(len(rows))]
        scenarios = n2.ScenarioSet(needs, self.weights)
        return n2.TwoStageProblem(
            first, second, matrix[:, :n], random, scenarios, maximize=sign < 0
        )


def random_plan(rng):
    """Needs that dear slack can always meet. Some flows are switched on by a binary."""
    n, m, k, count = rng.integers(1, 4), rng.integers(1, 4), rng.integers(1, 4), rng.integers(2, 6)
    cost = np.concatenate(
        [rng.uniform(0.5, 3, n), rng.uniform(-2, 6, k), rng.uniform(8, 30, 2 * m)]
    )
    upper = np.concatenate([rng.integers(3, 20, n + k), np.full(2 * m, np.inf)])
    chances = np.repeat([*rng.choice([0, 0.6], 2), 0], [n, k, 2 * m])
    integer = rng.random(len(cost)) < chances
    uses = rng.uniform(-1, 3, (m, n + k)).round(1) * (rng.random((m, n + k)) < 0.8)
    matrix, equal = np.hstack([uses, np.eye(m), -np.eye(m)]), rng.random(m) < 0.3
    needs = rng.uniform(1, 30, (count, m)).round(2)
    if rng.random() < 0.3:
        switch = np.append(-1.0 * (np.arange(len(cost)) == n), upper[n] * rng.choice([1, 5]))
        matrix = np.vstack([np.pad(matrix, ((0, 0), (0, 1))), switch])
        cost, upper = np.append(cost, rng.uniform(2, 20)), np.append(upper, 1)
        integer, equal = np.append(integer, True), np.append(equal, False)
        needs = np.pad(needs, ((0, 0), (0, 1)))
    return Plan(n, cost, upper, integer, matrix, equal, needs, rng.dirichlet(np.full(count, 3)))


def random_units(rng, plan):
    """Quantities share one unit or have one each, and the costs per unit go from 1e-7 to 1e9."""
    height, width = plan.matrix.shape
    quantities = 10 ** rng.uniform(-3, 8, 1 if rng.random() < 0.6 else width + height)
    quantities = np.broadcast_to(quantities, width + height)
    money = 10 ** rng.uniform(-7, 9) * (np.median(quantities) if rng.random() < 0.5 else 1)
    return np.where(plan.integer, 1, quantities[:width]), quantities[width:], money


def drawn(seed):
    """A plan, its problem in other units, those of the decision, and a test for a plain cost."""
    rng, sign = np.random.default_rng(seed), (-1) ** seed
    plan = random_plan(rng)
    columns, rows, money = random_units(rng, plan)

    def near(cost):
        return pytest.approx(sign * money * cost, rel=1e-5, abs=2e-5 * money)

    return plan, plan.problem(columns, rows, money, sign), columns[: plan.first], near


@pytest.mark.parametrize("seed", SEEDS)
def test_evaluate_and_extensive_give_the_answers_of_plain_units(seed, solver):
    plan, problem, units, near = drawn(seed)
    x = np.random.default_rng(seed).integers(0, 4, plan.first)
    evaluated = n2.evaluate(problem, x * units, fresh=0, solver=solver, workers=1)
    assert evaluated.objective == near(plan.optimum(x))
    assert_proved(n2.extensive(problem, solver=solver, workers=1), near(plan.optimum()))


def assert_proved(solution, best):
    assert (solution.status, solution.objective, solution.lower_bound) == ("optimal", best, best)


@pytest.mark.parametrize("seed", SEEDS)
def test_certify_gives_the_answer_of_plain_units(seed, solver):
    plan, problem, _, near = drawn(seed)
    solution = n2.solve(problem, None, certify=True, time_limit=20, solver=solver, workers=1)
    assert_proved(solution, near(plan.optimum()))


def test_a_coefficient_near_the_feasibility_tolerance_gives_no_false_proof(solver):
    """A small ICNN over four binaries. With all its presolve rules, HiGHS 1.16 proves 6.86."""
    weights = np.array(
        [
            [0.304, -0.678, 0.0384, -1.73],
            [0.0887, 1.96, 2.38, 1.1],
            [-0.289, -1.19, -0.792, -2.0],
            [0.565, 1.54, 2.38, 0.91],
            [0.00562, -0.599, 1.53, -0.123],
            [2.2e-06, -0.106, 0.0, 6.77e-07],
            [-0.304, -0.582, 2.98, 0.722],
        ]
    )
    neurons = np.eye(7)[[0, 1, 2, 3, 4, *[5] * 8, 6]]
    slopes = np.array([497, 626, 1e3, 192, 1e3, 62.7, 130, 521, 627, 736, 771, 855, 1e3, 748]) / 1e3
    levels = np.array([-294, 1250, -2e3, 616, 478, 0.328, -2.86, -34.8, -45.2, -58.2, -62.6, -75.3])
    levels = np.append(levels, [-97.4, 1270]) / 1e3
    cost, direct = np.array([2.73, 1.44, 0.643, 0.558]), np.array([1.25, 2.32, 2.93, 8.35])
    outputs = np.array([1.65, 2.35, 1.58, 2.8, 0.698, 0.351, 1.27])
    budget, excluded = np.array([1.31, 1.41, 1.11, 1.23]), np.array([1.0, 1, -1, -1])
    rows = [
        [budget[None], None, None, None],
        [weights, np.eye(7), None, None],
        [direct[None], None, -outputs[None], np.ones((1, 1))],
        [None, -slopes[:, None] * neurons, neurons, None],
        [excluded[None], None, None, None],
    ]
    model = LinearModel(
        np.r_[cost, np.zeros(14), 1],
        sp.block_array([[b if b is None else sp.csr_array(b) for b in r] for r in rows]).tocsr(),
        np.r_[0.4, np.zeros(7), 9.82, levels, -1],
        np.r_[2.7, np.zeros(7), 9.82, np.full(15, np.inf)],
        np.repeat([0, -np.inf, 0, -np.inf], [4, 7, 7, 1]),
        np.repeat([1, np.inf], [4, 15]),
        np.arange(19) < 4,
    )
    x = (np.arange(16)[:, None] >> np.arange(4)) & 1
    x = x[(x @ budget >= 0.4) & (x @ budget <= 2.7) & (x @ excluded >= -1)]
    pieces = levels - slopes * (x @ weights.T @ neurons.T)
    costs = x @ (cost - direct) + 9.82 + (pieces[..., None] * neurons).max(axis=1) @ outputs
    found = solve_model(model, SolverOptions(solver, light=True))
    assert found.objective == pytest.approx(costs.min(), rel=1e-5)
