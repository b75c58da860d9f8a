"""Every kind of term, crossed with what can vary in it, against its library's extensive form.

`NEUR2SP_TERM_SEEDS` sets the number of seeds. The default tries each term of each library once.
"""

import os
import re
from types import SimpleNamespace

import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.errors import InfeasibleError
from tests.readers.terms import PENALTY, TERMS, Case, Gurobi, Pyomo

SEEDS = int(os.environ.get("NEUR2SP_TERM_SEEDS", len(TERMS)))
_INSIDE = {
    **dict.fromkeys(("maximum", "minimum", "semi_continuous", "semi_integer"), frozenset({"side"})),
    "indicator": {"coefficient", "side"},
    "piecewise": {"breakpoint"},
    "piecewise_cost": {"breakpoint", "price"},
}


def by_builder(case, days, first):
    def build(day):
        return case.write([day])[0].model

    known = ["level"] if case.known else None
    return n2.from_builder(build, first, case.history, known=known, workers=1)


def by_mpisppy(case, days, first):
    def create(name):
        model = case.write([days[int(name)]])[0].model
        root = SimpleNamespace(name="ROOT", nonant_vardata_list=list(map(model.component, first)))
        model._mpisppy_node_list = [root]
        return model

    return n2.from_mpisppy(create, ["0", "1", "2"])


def by_gurobi(case, days, first):
    """The first day's model, with an entry for each number that a unit more of a value moves."""

    def numbers(day):
        model = case.write([day])[0].model
        model.update()
        kinds = {"cost": "Obj", "lower": "LB", "upper": "UB"}
        found = {(k, None, v.VarName): v.getAttr(kinds[k]) for k in kinds for v in model.getVars()}
        for row in model.getConstrs():
            found["rhs", row.ConstrName, None] = row.RHS
            for v in model.getVars():
                found["coefficient", row.ConstrName, v.VarName] = model.getCoeff(row, v)
        return model, found

    (model, before), entries = numbers(days[0]), []
    for name, value in days[0].items():
        for place, after in numbers(days[0] | {name: value + 1})[1].items():
            if after != before[place]:
                scale = after - before[place]
                entries.append(n2.RandomEntry(name, *place, scale, before[place] - scale * value))
    history = {entry.name: case.history[entry.name] for entry in entries}
    return n2.from_gurobi(model, first, entries, history)


def readers(case):
    """`from_gurobi` has no random entry for a number inside a term."""
    if case.known or case.library not in (Gurobi, Pyomo):
        return [by_builder]
    if case.library is Pyomo:
        return [by_builder, by_mpisppy]
    return (
        [by_builder]
        if _INSIDE.get(case.term, set()) & set(case.varying)
        else [by_builder, by_gurobi]
    )


def may_refuse(read, case):
    """The refusals that the manual announces, as a pattern."""
    reasons = []
    if not case.known and case.first:
        reasons += ["limits only first-stage variables", "is first-stage, but the term"]
    if read is by_gurobi and ("bound" in case.varying or case.limits == "demand"):
        reasons.append("needs a big-M, but [pq] has no fixed")
    return "|".join(reasons)


def optimum(read, case, days, first):
    problem = read(case, days, first)
    problem = n2.with_slack(problem, PENALTY) if case.slack else problem
    today = {"level": days[0]["level"]} if case.known else None
    scenarios = {"demand": case.history["demand"]} if case.known else None
    solution = n2.extensive(problem, scenarios, known=today, workers=1)
    assert solution.status == "optimal"
    if problem.first.auxiliary.epigraphs:  # The decision itself must be one of the user's model.
        n2.evaluate(problem, solution, scenarios, known=today, fresh=0, workers=1)
    return solution.objective


@pytest.mark.filterwarnings("ignore::neur2sp_jax.ExtrapolationWarning")
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_term_has_the_optimum_of_its_librarys_extensive_form(seed):
    case = Case.draw(seed)
    demands, levels = case.history.values()
    levels = levels[:1] * 3 if case.known else levels
    days = [{"demand": d, "level": level} for d, level in zip(demands, levels, strict=True)]
    extensive, first = case.write(days, case.slack)
    expected = extensive.optimum()
    for read in readers(case):
        try:
            found = optimum(read, case, days, first)
        except InfeasibleError:
            found = None
        except n2.InputError as error:
            if (reasons := may_refuse(read, case)) and re.search(reasons, str(error)):
                continue
            raise
        assert found == pytest.approx(expected, abs=1e-4), read.__name__
