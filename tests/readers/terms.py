"""Tiny seeded models with one logical or piecewise term, written in each library that has it.

A `Case` writes its model for one scenario, as a builder does, or for several at once, which is the
library's own extensive form. Only the library solves that.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import gurobipy as gp
import numpy as np
import pyomo.environ as pyo
from gurobipy import GRB
from pyomo.gdp import Disjunct, Disjunction


class Gurobi:
    """Each library has `variable`, `row` and `finish`, and a method for each of its `terms`.

    A term takes its variables `v`, its numbers `n`, and `soft`, which gives a constraint its slack.
    """

    terms = (
        *("absolute", "maximum", "minimum", "indicator", "sos1", "sos2", "piecewise"),
        *("piecewise_cost", "both", "either", "semi_continuous", "semi_integer"),
    )

    def __init__(self):
        self.model, self.curves = gp.Model(), {}
        self.model.Params.OutputFlag, self.model.Params.MIPGap = 0, 0

    def variable(self, name, lower=-np.inf, upper=np.inf, binary=False):
        return self.model.addVar(lower, upper, vtype="B" if binary else "C", name=name)

    def row(self, constraint):
        return self.model.addConstr(constraint)

    def absolute(self, v, n, soft):
        self.model.addGenConstrAbs(v.result, v.p)

    def maximum(self, v, n, soft):
        self.model.addGenConstrMax(v.result, [v.p, v.q], n.side)

    def minimum(self, v, n, soft):
        self.model.addGenConstrMin(v.result, [v.p, v.q], n.side)

    def indicator(self, v, n, soft):
        body = soft(n.coefficient * v.p + v.q)
        self.model.addGenConstrIndicator(v.on, n.variant % 2, body, "<>="[n.variant % 3], n.side)

    def sos1(self, v, n, soft):
        self.model.addSOS(1, [v.p, v.q], [1, 2])

    def sos2(self, v, n, soft):
        self.model.addSOS(2, [v.p, v.w, v.q], [1, 2, 3])

    def piecewise(self, v, n, soft):
        self.model.addGenConstrPWL(v.p, v.result, n.x, n.y)

    def piecewise_cost(self, v, n, soft):
        # A variable has one such cost, so the scenarios' functions of a shared one are added up.
        self.model.update()
        self.curves.setdefault(v.p, []).append((np.array(n.x), n.weight * n.price * np.array(n.y)))

    def both(self, v, n, soft):
        self.model.addGenConstrAnd(v.on, [v.left, v.right])

    def either(self, v, n, soft):
        self.model.addGenConstrOr(v.on, [v.left, v.right])

    def semi_continuous(self, v, n, soft, kind="S"):
        v.batch.VType, v.batch.LB, v.batch.UB = kind, 2.5 + n.side, 7
        self.model.addConstr(soft(v.p - v.batch) == 0)

    def semi_integer(self, v, n, soft):
        self.semi_continuous(v, n, soft, "N")

    def finish(self, cost, sign):
        self.model.setObjective(sign * cost, sign)
        for variable, curves in self.curves.items():
            x = np.unique(np.concatenate([x for x, _ in curves]))
            x = x if len(curves) == 1 else np.array([x[0] - 1, *x, x[-1] + 1])
            self.model.setPWLObj(variable, x, sign * sum(_extended(x, *each) for each in curves))
        return self.model

    def optimum(self):
        self.model.Params.DualReductions = 0
        self.model.optimize()
        assert self.model.Status in (GRB.OPTIMAL, GRB.INFEASIBLE)
        return self.model.ObjVal if self.model.SolCount else None


def _extended(at, x, y):
    """The function through the points, whose first and last pieces go on."""
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return y[piece] + (at - x[piece]) * (np.diff(y) / np.diff(x))[piece]


class Pyomo:
    terms = ("sos1", "sos2", "piecewise", "piecewise_rows", "disjunction", "disjuncts", "logical")

    def __init__(self):
        self.model, self.count = pyo.ConcreteModel(), 0

    def add(self, component, name=None):
        self.count += 1
        self.model.add_component(name or f"part{self.count}", component)
        return component

    def variable(self, name, lower=-np.inf, upper=np.inf, binary=False):
        domain = pyo.Binary if binary else pyo.Reals
        return self.add(pyo.Var(bounds=(lower, upper), domain=domain), name)

    def row(self, constraint):
        return self.add(pyo.Constraint(expr=constraint))

    def sos1(self, v, n, soft):
        self.add(pyo.SOSConstraint(rule=lambda _: ([v.p, v.q], [1, 2]), sos=1))

    def sos2(self, v, n, soft):
        self.add(pyo.SOSConstraint(rule=lambda _: ([v.p, v.w, v.q], [1, 2, 3]), sos=2))

    def piecewise(self, v, n, soft, form="SOS2", sense="EQ"):
        quiet = {"warn_domain_coverage": False, "unbounded_domain_var": True, "warning_tol": -1.0}
        points = {"pw_pts": n.x, "f_rule": n.y, "pw_repn": form, "pw_constr_type": sense}
        self.add(pyo.Piecewise(v.result, v.p, **points, **quiet))

    def piecewise_rows(self, v, n, soft):
        sense = "EQ" if n.variant < 3 else "LB"
        self.piecewise(v, n, soft, ("INC", "CC", "DCC")[n.variant % 3], sense)
        self.row(soft(v.result) <= 90)

    def disjunction(self, v, n, soft):
        low, high = soft(n.coefficient * v.p + v.q) <= n.side, soft(v.p - v.q) >= 2 + n.side
        self.add(Disjunction(expr=[[low], [high, soft(v.q) == 1][: 1 + n.variant % 2]]))

    def disjuncts(self, v, n, soft):
        low, high = self.add(Disjunct()), self.add(Disjunct())
        low.limit = pyo.Constraint(expr=soft(n.coefficient * v.p + v.q) <= n.side)
        high.limit = pyo.Constraint(expr=soft(v.p - v.q) >= 2 + n.side)
        self.add(Disjunction(expr=[low, high]))
        self.row(soft(v.on - high.binary_indicator_var) == 0)

    def logical(self, v, n, soft):
        on, left, right = truths = [self.add(pyo.BooleanVar()) for _ in range(3)]
        for truth, binary in zip(truths, (v.on, v.left, v.right), strict=True):
            truth.associate_binary_var(binary)
        joined = (pyo.land, pyo.lor, pyo.xor)[n.variant % 3](left, right)
        self.add(pyo.LogicalConstraint(expr=on.equivalent_to(joined)))

    def finish(self, cost, sign):
        self.model.cost = pyo.Objective(expr=sign * cost, sense=sign)
        return self.model

    def optimum(self):
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(self.model)
        pyo.TransformationFactory("gdp.hull").apply_to(self.model)
        options = {"MIPGap": 0, "DualReductions": 0}
        solver = pyo.SolverFactory("gurobi_direct")
        found = solver.solve(self.model, options=options, load_solutions=False)
        status = str(found.solver.termination_condition)
        assert status in ("optimal", "infeasible")
        if status == "infeasible":
            return None
        return found.problem.upper_bound if self.model.cost.sense > 0 else found.problem.lower_bound


class Cvxpy:
    """Its terms are convex, so each is a cost, or else is held below a limit."""

    terms = ("absolute", "maximum", "minimum", "norm", "largest")

    def __init__(self):
        self.rows = []

    def variable(self, name, lower=-np.inf, upper=np.inf, binary=False):
        if binary:
            return cp.Variable(name=name, boolean=True)
        return cp.Variable(name=name, bounds=[lower, upper])

    def row(self, constraint):
        self.rows.append(constraint)

    def convex(self, term, n, soft):
        if n.variant % 2:
            return self.row(soft(term) <= 3)
        return abs(n.price) * term

    def absolute(self, v, n, soft):
        return self.convex(cp.abs(n.coefficient * v.p - n.side), n, soft)

    def maximum(self, v, n, soft):
        return self.convex(cp.maximum(n.coefficient * v.p, v.q, n.side), n, soft)

    def minimum(self, v, n, soft):
        return self.convex(-cp.minimum(n.coefficient * v.p, v.q, n.side), n, soft)

    def norm(self, v, n, soft):
        parts = cp.hstack([n.coefficient * v.p - n.side, v.q])
        return self.convex(cp.norm(parts, (1, "inf")[n.variant // 3]), n, soft)

    def largest(self, v, n, soft):
        parts = cp.hstack([n.coefficient * v.p, v.q, v.p - n.side])
        return self.convex(cp.sum_largest(parts, 2), n, soft)

    def finish(self, cost, sign):
        self.model = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), self.rows)
        return self.model

    def optimum(self):
        self.model.solve(cp.GUROBI, MIPGap=0, DualReductions=0)
        assert self.model.status in ("optimal", "infeasible")
        return self.model.value if self.model.status == "optimal" else None


class Linopy:
    """Its SOS and piecewise terms, as linopy itself writes them with binaries."""

    terms = ("sos1", "piecewise")

    def __init__(self):
        import linopy

        self.model = linopy.Model()

    def variable(self, name, lower=-np.inf, upper=np.inf, binary=False):
        limits = {"binary": True} if binary else {"lower": lower, "upper": upper}
        return self.model.add_variables(name=name, **limits)

    def row(self, constraint):
        return self.model.add_constraints(constraint)

    def sos1(self, v, n, soft):
        import pandas as pd

        pair = self.model.add_variables(0, 4 + n.side, coords=[pd.RangeIndex(2, name="member")])
        self.model.add_sos_constraints(pair, 1, "member")
        for member, variable in enumerate((v.p, v.q)):
            self.row(soft(pair.to_linexpr().isel(member=member, drop=True) - variable) == 0)

    def piecewise(self, v, n, soft):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            self.model.add_piecewise_formulation((v.p, n.x), (v.result, n.y))

    def finish(self, cost, sign):
        self.model.add_objective(sign * cost, sense="min" if sign > 0 else "max")
        self.model.apply_sos_reformulation()
        return self.model

    def optimum(self):
        _, status = self.model.solve("highs", io_api="direct", mip_rel_gap=0, output_flag=False)
        assert status in ("optimal", "infeasible")
        return self.model.objective.value if status == "optimal" else None


TERMS = [(library, term) for library in (Gurobi, Pyomo, Cvxpy, Linopy) for term in library.terms]
_ROUND = TERMS + [pair for pair in TERMS if pair[0] is not Linopy] * 7  # linopy builds slowly.
VARYING = ("bound", "coefficient", "side", "price", "breakpoint")
LEVELS = ([0.5, 1, 2], [-2, -1, -0.5], [-1.5, 0, 2], [-1, 0.5, 1.5])
PENALTY = 2.5
_BINARIES = ("on", "left", "right")


@dataclass(frozen=True)
class Numbers:
    """One scenario's data. `x` and `y` are a curve's points, and `variant` picks a term's form."""

    bound: float
    coefficient: float
    side: float
    price: float
    x: list
    y: list
    variant: int
    weight: float


class Variables:
    """A term's variables, each made when it is first asked for."""

    def __init__(self, make):
        self._make = make

    def __getattr__(self, name):
        vars(self)[name] = self._make(name)
        return vars(self)[name]


@dataclass(frozen=True)
class Case:
    """An order, a demand, and a term on `p` and `q`, whose `varying` numbers follow `level`.

    Attributes:
        first: The term's variables that are first-stage.
        limits: Whether `p` has `bounds`, or is limited by `rows`, or by the random `demand` alone.
        indirect: Whether the term's result is paid for through another variable.
        slack: Whether the second-stage constraints may be violated, at `PENALTY` a unit.
    """

    library: type
    term: str
    varying: tuple
    known: bool
    first: tuple
    sign: int
    limits: str
    indirect: bool
    slack: bool
    variant: int
    costs: tuple
    heights: tuple
    history: dict

    @classmethod
    def draw(cls, seed):
        """Consecutive seeds go through every term of every library."""
        rng = np.random.default_rng(seed)
        library, term = _ROUND[seed % len(_ROUND)]
        varying = tuple(rng.choice(VARYING, rng.integers(1, 4), replace=False).tolist())
        known, stage = bool(rng.random() < 0.4), rng.choice(4, p=[0.45, 0.15, 0.15, 0.25])
        first = (
            (),
            ("p", "on"),
            ("p", "q", "w", *_BINARIES),
            ("p", "q", "w", "result", *_BINARIES),
        )
        first, slack = first[stage], bool(stage == 0 and rng.random() < 0.35)
        first += ("batch",) * (known and stage > 1)
        if first and not known:  # A first-stage variable has no random bound.
            varying = tuple(name for name in varying if name != "bound") or ("price",)
        bounded = slack or term.startswith("disjunct") or library is Linopy
        limits = "bounds" if bounded else str(rng.choice(["bounds", "bounds", "rows", "demand"]))
        slopes = rng.integers(-3, 4, 3)
        slopes = (np.sort(slopes), -np.sort(slopes), slopes)[rng.integers(3)]
        history = {
            "demand": rng.choice(np.arange(2, 19) / 2, 3, replace=False).tolist(),
            "level": rng.permutation(LEVELS[rng.integers(len(LEVELS))]).tolist(),
        }
        return cls(
            *(library, term, varying, known, first, int(rng.choice([1, -1])), limits),
            *(bool(rng.random() < 0.3), slack, int(rng.integers(6))),
            tuple((rng.choice([-1, 1], 7) * rng.integers(1, 7, 7) / 2).tolist()),
            tuple(np.cumsum([1, *2 * slopes]).tolist()),
            history,
        )

    def numbers(self, level, weight):
        fixed = {"bound": 0, "coefficient": 1, "side": 1, "price": self.costs[0], "breakpoint": 0}
        own = fixed | dict.fromkeys(self.varying, level)
        shift = float(own.pop("breakpoint"))
        x = [-3, 1 + shift, 4 + shift / 2, 8 + shift * (self.variant % 2)]
        y = [height + shift * (k == 2) for k, height in enumerate(self.heights)]
        return Numbers(**own, x=x, y=y, variant=self.variant, weight=weight)

    def write(self, scenarios, slack=False):
        """The library with the model of these equally likely scenarios, and the first stage."""
        out = self.library()
        early = {"order": out.variable("order", 0, 5)}
        cost = early["order"] + sum(
            (1 / len(scenarios)) * self._scenario(out, early, k, scenario, scenarios, slack)
            for k, scenario in enumerate(scenarios)
        )
        out.finish(cost, self.sign)
        return out, list(early)

    def _scenario(self, out, early, k, scenario, scenarios, slack):
        n, fines = self.numbers(scenario["level"], 1 / len(scenarios)), []
        low = 0 if self.library in (Pyomo, Linopy) and "sos" in self.term else -2
        bounds = {"p": (low * (1 + n.bound / 4), 5 + n.bound), "q": (low, 4), "w": (0, 3)}
        bounds |= dict.fromkeys(_BINARIES, (0, 1, True))
        ends = bounds["p"]
        if self.limits != "bounds":
            bounds["p"] = (ends[0], np.inf)

        def later(name, *limits):
            return out.variable(f"{name}{k or ''}", *limits)

        def make(name):
            if name not in self.first:
                return later(name, *bounds.get(name, ()))
            if name not in early:
                early[name] = out.variable(name, *bounds.get(name, ()))
            return early[name]

        def soft(body):
            if not slack:
                return body
            fines.extend(later(f"fine_{len(fines)}_{way}_", 0, 1000) for way in ("up", "down"))
            return body + fines[-2] - fines[-1]

        v, short, spare = Variables(make), later("short", 0), later("spare", 0)
        out.row(soft(early["order"] + n.coefficient * v.p + v.q + short) >= scenario["demand"])
        if self.limits == "rows":
            out.row(2 * v.p <= 2 * ends[1])
        if self.limits == "demand":
            out.row(v.p + spare == scenario["demand"])
        cost = getattr(out, self.term)(v, n, soft)
        cost = 4 * short + 0.5 * spare + (0 if cost is None else cost)
        if "on" in vars(v):
            out.row(soft(v.q - 3 * v.on + spare) >= n.side - 2)
        prices = dict(zip(("p", "q", "w", *_BINARIES), self.costs[1:], strict=True))
        prices["result" if "result" in vars(v) else "q"] = n.price
        if self.term == "piecewise_cost":
            del prices["p"]
        if self.indirect and "result" in vars(v) and not slack:
            fee = later("fee")
            out.row(fee - prices.pop("result") * v.result == 0)
            cost = cost + fee
        cost = cost + sum(
            price * vars(v)[name] for name, price in prices.items() if name in vars(v)
        )
        return cost + PENALTY * sum(fines) if fines else cost
