"""Seeded problems that trigger the engine's structural rules, each with a tame twin.

The twin has the same optimum, but a small big-M and no huge bounds, so any solver gets it right.
Data has one decimal and meets its limits exactly.
"""

import sys

import numpy as np

import neur2sp_jax as n2

INF, SCENARIOS = np.inf, 3


class Draft:
    """A problem under construction. An array in place of a number has a value for each scenario."""

    def __init__(self, seed, tame):
        self.rng = np.random.default_rng(seed)
        big, huge = 10.0 ** self.rng.integers(5, 10), self.pick(1e9, 1e12, 1e15, 1e18, sys.maxsize)
        self.big, self.huge = (100.0, INF) if tame else (big, huge)
        self.columns, self.rows, self.switches = {"x": [], "y": []}, {"x": [], "y": []}, []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def tenths(self, low, high, size=None):
        return self.rng.integers(round(10 * low), round(10 * high) + 1, size) / 10

    def random(self, low, high):
        return self.tenths(low, high, SCENARIOS)

    def variable(self, stage, cost, lower=0.0, upper=INF, integer=False):
        self.columns[stage].append((cost, lower, upper, integer))
        return stage, len(self.columns[stage]) - 1

    def switch(self, cost):
        """A binary. Some are shared between the parts of a problem."""
        if self.switches and self.rng.random() < 0.2:
            return self.pick(*self.switches)
        self.switches.append(self.variable("x", cost, upper=1, integer=True))
        return self.switches[-1]

    def row(self, terms, low=-INF, high=INF, stage="y"):
        if self.rng.random() < 0.3:
            terms, low, high = [(v, -a) for v, a in terms], -high, -low
        self.rows[stage].append((terms, low, high))

    def limit(self, y, most):
        """An upper bound, written as one or as a row."""
        stage, index = y
        if self.pick(True, False):
            self.row([(y, 1)], high=most)
        else:
            cost, lower, _, integer = self.columns[stage][index]
            self.columns[stage][index] = cost, lower, most, integer

    def problem(self):
        sign, random, table = self.pick(1, -1), [], []

        def value(number, kind, row=None, column=None):
            if np.ndim(number) == 0:
                return number
            random.append(n2.RandomEntry(f"v{len(table)}", kind, row, column))
            table.append(number)
            return 0.0

        def stage(name):
            rows, columns = self.rows[name], self.columns[name]
            matrices = {key: np.zeros((len(rows), len(self.columns[key]))) for key in "xy"}
            for i, (terms, _, _) in enumerate(rows):
                for (key, j), a in terms:
                    matrices[key][i, j] += value(
                        a, "technology" if key == "x" else "recourse", i, j
                    )
            built = n2.Stage(
                [value(sign * c[0], "cost", column=j) for j, c in enumerate(columns)],
                matrices[name].round(9),
                row_lower=[value(r[1], "row_lower", i) for i, r in enumerate(rows)],
                row_upper=[value(r[2], "row_upper", i) for i, r in enumerate(rows)],
                lower=[c[1] for c in columns],
                upper=[value(c[2], "upper", column=j) for j, c in enumerate(columns)],
                integer=[c[3] for c in columns],
            )
            return built, matrices["x"].round(9)

        (first, _), (second, technology) = stage("x"), stage("y")
        values = np.column_stack(table)
        return n2.TwoStageProblem(first, second, technology, random, values, maximize=sign < 0)


def used_up(d):
    """One project yields exactly what the others use."""
    uses = d.tenths(0.1, 0.9, d.rng.integers(2, 4))
    terms = [(d.switch(-d.tenths(2, 6)), use) for use in uses]
    terms.append((d.switch(d.tenths(0.5, 2)), -round(uses.sum(), 1)))
    for _ in range(d.pick(1, 2)):
        terms.append((d.variable("y", -d.random(1, 2), integer=d.rng.random() < 0.2), 1))
    d.row(terms, high=0)


def just_covered(d):
    """Capacities that add up to one scenario's need, and expansions for the others."""
    have, cost = d.tenths(0.1, 0.9, 2), (d.tenths(3, 6), d.tenths(30, 60))
    flows = [d.variable("y", 1) for _ in have]
    more = np.array([[0.4, 0, 0], [0, 1, 0]])
    for y, most, price, added in zip(flows, have, cost, more, strict=True):
        d.row([(y, 1), (d.switch(price), -added)], high=most)
    d.row([(y, 1) for y in flows], low=np.round(have.sum() + np.array([0.1, 0, -0.1]), 1))


def promised(d):
    """Only the recourse limits what can be sold."""
    x = d.variable("x", -d.tenths(10, 30), upper=d.pick(INF, d.huge), integer=d.rng.random() < 0.3)
    ys = [d.variable("y", d.tenths(0.5, 2), upper=d.pick(INF, d.huge)) for _ in range(2)]
    d.row([*((y, d.tenths(0.7, 3)) for y in ys), (x, -1)], low=0)
    d.row([(y, d.tenths(0.5, 2)) for y in ys], high=d.random(5, 20))


def overtime(d):
    """A soft capacity, whose slack may be cheaper than going short."""
    made, extra = d.variable("y", 0, upper=d.tenths(3, 6)), d.variable("y", 1, upper=4)
    d.row([(made, 1), (extra, -1), (d.switch(d.tenths(1, 40)), -d.pick(20, d.big))], high=0)
    d.row([(made, 1), (d.variable("y", d.tenths(0.8, 1.6)), 1)], low=d.random(2, 5))


def closed(d):
    """`y <= M (1 - x)`, with or without another source."""
    ys = [d.variable("y", d.tenths(0, 2)) for _ in range(d.pick(1, 2))]
    d.row([*((y, 1) for y in ys), (d.switch(-d.tenths(1, 40)), d.big)], high=d.big)
    bought = [d.variable("y", d.tenths(5, 15))] * d.pick(0, 1)
    d.row([(y, 1) for y in ys + bought], low=d.random(0, 2))


def contract(d):
    """`y >= need - M (1 - x)`, where the capacity may be short, or just enough."""
    need, y = d.random(0.2, 2), d.variable("y", d.tenths(1, 20))
    d.limit(y, round(need.max() - d.pick(0, 0, 0.1), 1))
    d.row([(y, 1), (d.switch(-d.tenths(10, 50)), -d.big)], low=need - d.big)


def either_or(d):
    """A big-M in the first stage."""
    stock, sold = d.variable("x", 1, upper=d.tenths(5, 50)), d.switch(-d.tenths(10, 300))
    d.row([(stock, 1), (sold, d.big)], high=d.big, stage="x")
    d.row([(d.variable("y", 8), 1), (stock, 1)], low=d.random(5, 60))


def deep_level(d):
    """Sales are limited through a level that has a huge lower bound."""
    level, sales = d.variable("y", 0, lower=-d.huge), d.variable("y", -d.random(1, 3))
    d.row([(level, d.tenths(1, 3))], high=d.tenths(5, 15))
    d.row([(level, -d.tenths(1, 3)), (sales, 2)], high=0)
    d.row([(sales, 1), (d.switch(d.tenths(1, 30)), -d.pick(50, d.big))], high=0)


def integer_units(d):
    """Whole units, whose bound is a product that falls a hair short of a whole number."""
    seats = d.pick(100, 100_000) * d.rng.choice([0.57, 0.58, 0.29], SCENARIOS)
    y, extra = d.variable("y", 0, upper=seats, integer=True), d.variable("x", 3, 0, 2, True)
    terms = [(y, 1), (extra, 1), *[(d.variable("y", 10), 1)] * d.pick(0, 1)]
    d.row(terms, low=round(seats.min()) + d.pick(0, 1))


def crews(d):
    """Rows that get a mixed-integer rounding, and needs that are whole multiples."""
    size = d.tenths(0.1, 0.9)
    hired, kept = d.variable("y", 7, 0, 3, True), d.variable("x", d.tenths(2, 8), 0, d.huge, True)
    need = np.round(size * d.rng.integers(1, 8, SCENARIOS) + d.pick(0, 0.1), 1)
    d.row([(hired, size), (kept, size)], low=need)


def network(d):
    """Flows, whose bounds follow from the demands that they reach."""
    arcs, needs = [(0, 1), (0, 2), (1, 2)], [d.random(0.1, 3) for _ in range(2)]
    flows = [d.variable("y", d.tenths(1, 4), upper=d.pick(INF, d.huge)) for _ in arcs]
    for y in flows:
        d.row([(y, 1), (d.switch(d.tenths(3, 20)), -d.big)], high=0)
    for node, need in enumerate(needs, 1):
        terms = [(y, (b == node) - (a == node)) for y, (a, b) in zip(flows, arcs, strict=True)]
        d.row([*terms, *[(d.variable("y", 25), 1)] * d.pick(0, 1)], need, need)


PARTS = (
    *(used_up, just_covered, promised, overtime, closed, contract),
    *(either_or, deep_level, integer_units, crews, network),
)


def structured(seed, *, tame=False):
    """The part that the seed names, and up to two others."""
    draft = Draft(seed, tame)
    for part in [PARTS[seed % len(PARTS)], *(draft.pick(*PARTS) for _ in range(seed % 3))]:
        part(draft)
    return draft.problem()
