"""Learns how a built model depends on its scenario, from its models at chosen probes."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import find_columns, stem
from neur2sp_jax.readers.builder.affine import NARROW, SPARE, AffineMap, fit_entries, twinned
from neur2sp_jax.readers.builder.builds import Builder, on_trial, row_key
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.readers.staging.varying_entries import Mismatch, VaryingEntries

LEVELS = 16
"""Each value is probed at this many levels, spread over its range."""

FEW_ROWS = 24
"""A table with at most this many different rows is learned from those, and two probes or more."""

_MOST_FEW_PROBES = 24
_MOST_DENSE = 256  # Beside a few rows, no more values than this get a build each.
_BY_POSITION = re.compile(r".*#[0-9]+|C[0-9]+", re.S)  # A repeated name, or none.


@dataclass(frozen=True, eq=False)
class Dependence:
    """A builder's differing entries as a function of the scenario.

    Attributes:
        first: The column of each first-stage variable.
        late_rows: Rows in which a second-stage variable is fixed, and so does not show.
    """

    builder: Builder
    varying: VaryingEntries
    first: dict[str, int]
    late_rows: frozenset[str]
    fit: AffineMap

    def entries(self, program: Program) -> Array:
        """A model's differing entries. Raises `Mismatch` if it differs in any other way."""
        return self.varying.values(program.with_costs_of(self.first))

    def derived(self, values: Array, program: Program) -> Array:
        """A built scenario's `fit.derived` entries. Raises `Mismatch` unless the rest follow."""
        entries = self.entries(program)
        if (wrong := self.fit.errors(self.fit.inputs(values, entries), entries)).any():
            name = self.varying.name(int(wrong.argmax()))
            raise Mismatch(f"The entry {name} is unexpectedly {entries[wrong.argmax()]:g}.")
        return entries[self.fit.derived]

    def misfits(self, table: Array) -> Iterator[Array]:
        """The scenarios in `table` that the fit gets wrong."""
        for values, program in zip(table, self.builder.programs(table), strict=True):
            try:
                self.derived(values, program)
            except Mismatch:
                yield values


def candidates(builder: Builder, draws: Array, rows: Array, few: bool) -> Iterator[Dependence]:
    """Ways to explain the real scenarios `rows`, the most general first.

    Probes span the range of `draws`. A builder may reject one, or put it in the first stage, where
    no real scenario would. So plainer probes follow, and at last real scenarios alone.

    Args:
        few: Whether the rows are a short table, which probes should not outnumber by much.
    """
    for invent in (True, False):
        found = None
        with on_trial():
            found = _from_few(builder, rows, invent) if few else None
            if found is None:
                probes = spanning_probes(draws, invent=invent)
                found = _learned(builder, probes, rows, probed=True)
        if found is not None:
            yield found
    table = rows if few else np.vstack([extremes(draws)[: 4 * LEVELS], rows[:LEVELS]])
    yield _learned(builder, table, rows, probed=False)


def _from_few(builder: Builder, rows: Array, invent: bool) -> Dependence | None:
    """`None` if some entries look affine in so many values that more builds must find them."""
    probes = few_probes(rows, builder.names, _MOST_FEW_PROBES, invent=invent)
    count = max(2, SPARE + 4 - len(rows))
    table = np.vstack([rows, probes[:count]])
    found = _fitted(builder, table, independent=True)
    # Values that are constant or proportional in the rows can stand in for each other.
    doubtful = twinned(rows) | (np.ptp(rows, axis=0) == 0)
    for probe in probes[count:]:
        if len(found.fit.derived) or not doubtful[found.fit.used].any():
            break
        table, surprised = np.vstack([table, probe]), bool(list(found.misfits(probe[None])))
        if surprised:
            found = _fitted(builder, table, independent=True)
        elif not twinned(table)[found.fit.used].any():
            break
    if len(builder.names) <= _MOST_DENSE and _only_dense(found, probes[0], probes[1], rows[0]):
        return None
    if len(found.fit.derived) and doubtful[found.fit.used].any():  # Each scenario is built anyway.
        return _fitted(builder, table, independent=False)
    return found


def _learned(builder: Builder, table: Array, rows: Array, *, probed: bool) -> Dependence:
    probes = table
    while True:
        found = _fitted(builder, table, independent=probed)
        lacking = len(builder.names) + SPARE + 1 - len(table)
        narrow = lacking > 0 and len(builder.names) <= NARROW
        if probed and narrow and _only_dense(found, *probes[[0, 1, -1]]):
            more = list(scattered(probes, lacking))
        else:
            fitted = set(map(row_key, table))
            more = list(found.misfits(rows[[row_key(row) not in fitted for row in rows]]))
        if not more:
            return found
        table = np.vstack([table, *more])


def _fitted(builder: Builder, table: Array, *, independent: bool) -> Dependence:
    programs = list(builder.programs(table))
    early = dict.fromkeys(first_columns(builder, programs))
    programs = [program.with_costs_of(early) for program in programs]
    varying = VaryingEntries.of(programs)
    if not len(varying.positions):
        raise InputError(
            "build gave the same model for every scenario, so nothing is random. It must take "
            "its numbers from its argument, and start a new model at each call."
        )
    entries = np.array([varying.values(program) for program in programs])
    plain = np.flatnonzero(~builder.coded)
    names = [builder.names[column] for column in plain] if independent and len(plain) else None
    fit = fit_entries(table[:, plain], entries, names).among(plain, table.shape[1])
    late = {row for p in programs for row, held in p.fixed_terms.items() if held - early.keys()}
    first = {name: varying.layout.columns[name] for name in early}
    return Dependence(builder, varying, first, frozenset(late), fit)


def _only_dense(found: Dependence, low: Array, high: Array, other: Array) -> bool:
    """Whether the entries with no sparse fit look affine, so that more probes would fit them.

    Such entries are reflected with a scenario, as `other` is here between `low` and `high`.
    """
    if not len(found.fit.derived):
        return False
    with on_trial():
        corners = (low, high, other, low + high - other)
        a, b, c, d = (found.entries(found.builder.program(values)) for values in corners)
        return bool((abs(a + b - c - d) <= 1e-9 * found.fit.sizes)[found.fit.derived].all())
    return False


def first_columns(builder: Builder, programs: Sequence[Program]) -> list[str]:
    """The names of the first-stage variables, which are the same variables in all `programs`."""
    names = list(dict.fromkeys(name for program in programs for name in program.full.names))
    places = find_columns(builder.first_stage, names, joined=builder.library == "highspy")
    first = [names[place] for place in places]
    numbered = [name for name in first if _BY_POSITION.fullmatch(name)]
    if numbered and len({program.full.own_names for program in programs}) > 1:
        costs = [dict(zip(p.full.names, p.full.cost.tolist(), strict=True)) for p in programs]
        for name in numbered:
            if len({own.get(name) for own in costs}) > 1:
                raise InputError(
                    f"The first-stage variable {name} is known only by its position, and the "
                    "scenarios' models have different variables. Give it a name of its own."
                )
    return first


def spanning_probes(draws: Array, *, invent: bool) -> Array:
    """Scenarios in which the values move independently, however they move in `draws`.

    Corners of the range come first, since a `max`, an `abs` or a rare branch shows there. Any
    two values are high and low, and low and high, in some corner. The first row has every value
    at its least, and the second at its most.

    Args:
        invent: Also try levels that `draws` lacks: beyond the ends of a value's range, or
            between and beside the levels of a value that has few.
    """
    rng = np.random.default_rng(0)
    levels = np.column_stack([_levels(column, invent) for column in draws.T])
    width = draws.shape[1]
    count = next(n for n in itertools.count(4, 2) if math.comb(n, n // 2) >= 4 * width)
    halves = list(itertools.combinations(range(count), count // 2))
    high = np.zeros((count, width), bool)
    choices = np.atleast_1d(rng.choice(len(halves), width, replace=False))
    for value, choice in enumerate(choices):
        high[list(halves[choice]), value] = True
    corners = np.where(high, levels[-1], levels[0])
    return np.vstack([levels[0], levels[-1], corners, rng.permuted(levels, axis=0)])


def scattered(probes: Array, count: int) -> Array:
    """More scenarios, made of the levels of `spanning_probes`."""
    picks = np.random.default_rng(1).integers(LEVELS, size=(count, probes.shape[1]))
    return np.take_along_axis(probes[-LEVELS:], picks, axis=0)


def few_probes(rows: Array, names: Sequence[str], count: int, *, invent: bool) -> Array:
    """Probes to go with a short table. The first two are near opposite corners of its range.

    Values with fractions take any level, so that two probes tell thousands of them apart. So does
    a constant in a family of such values, as the sun's output is at night.
    """
    rng, width = np.random.default_rng(0), rows.shape[1]
    levels = np.column_stack([_levels(column, invent) for column in rows.T])
    shares = rng.random((count, width))
    shares[0] = abs(rng.permutation(width) % 2 - shares[0] / LEVELS)
    shares[1] = 1 - shares[0]
    picked = np.take_along_axis(levels, np.minimum(shares * LEVELS, LEVELS - 1).astype(int), axis=0)
    fractional, stems = (rows % 1 != 0).any(axis=0), np.array(list(map(stem, names)))
    fractional |= (np.ptp(rows, axis=0) == 0) & np.isin(stems, stems[fractional])
    return np.where(fractional & invent, levels[0] + shares * (levels[-1] - levels[0]), picked)


def extremes(draws: Array) -> Array:
    """The draws in which some value, or the sum of them all, is least or most."""
    measures = np.column_stack([draws, draws.sum(axis=1)])
    return draws[np.union1d(measures.argmin(axis=0), measures.argmax(axis=0))]


def _levels(column: Array, invent: bool) -> Array:
    """`LEVELS` rising values from the least to the most. Integers stay integers."""
    seen = np.unique(column)
    if invent:
        added = _invented(seen)
        seen = np.union1d(seen, np.round(added) if (seen % 1 == 0).all() else added)
    steps = np.arange(LEVELS)
    if len(seen) <= LEVELS:
        return seen[steps * len(seen) // LEVELS]
    # Those nearest to an even spread, moved apart where a long tail makes them collide.
    nearest = np.searchsorted(seen, np.linspace(seen[0], seen[-1], LEVELS))
    return seen[np.minimum(np.maximum.accumulate(nearest - steps), len(seen) - LEVELS) + steps]


def _invented(seen: Array) -> Array:
    low, high = seen[0], seen[-1]
    if len(seen) == 1:
        return np.linspace(low / 2 or 1, low, LEVELS - 1, endpoint=False)
    if len(seen) < LEVELS:
        return np.linspace(low, high, LEVELS - len(seen) + 1, endpoint=False)
    # Half the range again on each side, but a sign stays, and a share stays within one.
    below, above = low - (high - low) / 2, high + (high - low) / 2
    ceiling = high / 2 if high <= 0 else 1 if high <= 1 else np.inf
    return np.array([max(below, low / 2) if low >= 0 else below, min(above, ceiling)])
