"""Every route agrees with an independent optimum. `NEUR2SP_SEEDS=5000` runs the long version."""

import functools
import os

import pytest

import neur2sp_jax as n2
from tests.builders import optimum, true_objective
from tests.exact.structured import structured

SEEDS = range(int(os.environ.get("NEUR2SP_SEEDS", 66)))


@functools.lru_cache(1)
def twins(seed):
    """A problem, its tame twin, and their optimum. Shared binaries can leave no decision at all."""
    problem, twin = structured(seed), structured(seed, tame=True)
    try:
        return problem, twin, optimum(twin, twin.own_scenarios())
    except TypeError:
        return problem, twin, None


def decide(problem, route, solver):
    if route == "extensive":
        return n2.extensive(problem, solver=solver, workers=1)
    return n2.solve(problem, None, certify=True, time_limit=60, solver=solver, workers=1)


@pytest.mark.parametrize("route", ["cuts alone", "certify", "extensive"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_proof_agrees_with_the_tame_twin(seed, route, monkeypatch):
    problem, twin, best = twins(seed)
    scenarios, solver = twin.own_scenarios(), ("highs", "gurobi")[seed // 33 % 2]
    if route == "cuts alone":
        monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)
        monkeypatch.setattr("neur2sp_jax.exact.scheduler._STALL", 0.2)
    if best is None:
        with pytest.raises(n2.InputError, match="infeasible"):
            decide(problem, route, solver)
        return
    found, close = decide(problem, route, solver), {"rel": 1e-5, "abs": 1e-4}
    assert twin.first.violation(found.x) is None
    assert found.objective == pytest.approx(true_objective(twin, found.x, scenarios), **close)
    assert problem.sign * (found.lower_bound - best) <= 1e-4 + 1e-5 * abs(best)
    # Over continuous decisions, cuts prove nothing of integer recourse, and cannot resolve 1e9.
    needs_form = route == "cuts alone" and not problem.first.integer.all()
    if not needs_form or problem.recourse.continuous:
        assert found.objective == pytest.approx(best, **close)
    if not needs_form or (problem.recourse.continuous and abs(problem.technology).max() < 1e9):
        assert found.status == "optimal"
    assert not any("failed" in note for note in found.notes)
