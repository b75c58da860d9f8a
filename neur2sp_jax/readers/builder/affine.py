"""Writes each entry as an affine function of a few inputs, from few observations.

Most entries depend on one or two of perhaps hundreds of values, so a greedy sparse regression
finds them with far fewer builds than there are values. The fits are exact or they are discarded.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.naming import family

TOLERANCE = 1e-11
"""The error allowed in an entry, relative to the terms that add up to it."""

SPARE = 8
"""A fit counts only if it has this many more observations than terms."""

NARROW = 1000
"""With more values than this, only entries of one or two terms are looked for."""

_MOST_GREEDY_TERMS = 6
_MOST_FAILURES = 20  # Once some entries need a build anyway, others are not worth a long search.
_PARALLEL = 1e-9
_EXACT = 1e-14  # A shorter decimal replaces a fitted weight if it fits this well.


@dataclass(frozen=True, eq=False)
class AffineMap:
    """Entries as `offsets + weights @ inputs`.

    The inputs are the user's values, followed by the entries `derived`, which are not affine in
    them and stand for themselves. `sizes` has each entry's largest observed magnitude.
    """

    weights: Sparse
    offsets: Array
    derived: Array
    sizes: Array

    @property
    def used(self) -> Array:
        """The values that some entry is affine in."""
        inputs = np.unique(self.weights.indices)
        return inputs[inputs < self.weights.shape[1] - len(self.derived)]

    def among(self, places: Array, width: int) -> "AffineMap":
        """For scenarios of `width` values, in which its own values are at these `places`."""
        columns, own = np.append(places, width + np.arange(len(self.derived))), self.weights
        shape = own.shape[0], width + len(self.derived)
        weights = sp.csr_array((own.data, columns[own.indices], own.indptr), shape)
        return replace(self, weights=weights)

    def inputs(self, values: Array, entries: Array) -> Array:
        """One scenario's inputs."""
        return np.concatenate([values, entries[self.derived]])

    def errors(self, inputs: Array, entries: Array) -> Array:
        """Which of a scenario's entries are not what its inputs predict."""
        size = abs(self.weights) @ abs(inputs) + abs(self.offsets) + self.sizes
        return abs(self.weights @ inputs + self.offsets - entries) > 10 * TOLERANCE * size


def fit_entries(values: Array, entries: Array, names: Sequence[str] | None) -> AffineMap:
    """Fit `entries`, `(n, k)`, to `values`, `(n, d)`.

    Args:
        names: The values' names, or `None` to derive every entry, as is right when the values did
            not move independently.
    """
    width = values.shape[1]
    fits: _Fits = {}

    def left() -> list[int]:
        return [entry for entry in range(entries.shape[1]) if entry not in fits]

    if names is not None and width <= NARROW:
        fits |= _sparse_fits(values, entries, names)
        if left() and len(values) > width + SPARE:
            fits |= _exact_fits(values, entries, left(), np.eye(width))
    if names is not None and left() and len(values) >= SPARE + 2:
        fits |= _short_fits(values, entries, left(), names)
    derived: list[int] = []
    for group in _proportional(entries, left()):
        followers = _exact_fits(entries[:, group[:1]], entries, group[1:], np.eye(1))
        leader = width + len(derived)
        fits |= {entry: ([leader], *fit[1:]) for entry, fit in followers.items()}
        for entry in (entry for entry in group if entry not in followers):
            fits[entry] = ([width + len(derived)], [1.0], 0.0)
            derived.append(entry)
    columns, weights, offsets = zip(*(fits[entry] for entry in sorted(fits)), strict=True)
    matrix = (np.concatenate(weights), np.concatenate(columns), np.cumsum([0, *map(len, columns)]))
    return AffineMap(
        sp.csr_array(matrix, (len(fits), width + len(derived))),
        np.array(offsets),
        np.array(derived, int),
        abs(entries).max(axis=0),
    )


def twinned(values: Array) -> Array:
    """Which columns move in proportion to another, so that no fit can tell them apart."""
    keys = _directions(_standardised(values))
    order = np.argsort(keys)
    close = np.diff(keys[order]) <= _PARALLEL**1.5
    found = np.zeros(len(keys), bool)
    found[order] = np.append(close, False) | np.append(False, close)
    return found


_Fits = dict[int, tuple[list[int], list[float], float]]
"""For each entry: the inputs that it depends on, their weights, and its offset."""


def _terms(names: Sequence[str]) -> Sparse:
    """A row for each value, and for each total over a family, such as all demand."""
    families = defaultdict(list)
    for column, name in enumerate(names):
        families[family(name)].append(column)
    totals = [total for total in (*families.values(), range(len(names))) if len(total) > 2]
    ends = np.cumsum([0, *[1] * len(names), *map(len, totals)])
    return sp.csr_array((np.ones(ends[-1]), np.concatenate([range(len(names)), *totals]), ends))


def _short_fits(values: Array, entries: Array, members: list[int], names: Sequence[str]) -> _Fits:
    """Every fit of one term, and of two, in memory that is linear in the number of values.

    One term is parallel to its entry. Two are parallel to each other once the entry's direction is
    taken out. Sorting random projections finds either.
    """
    terms, fits = _terms(names), _Fits()
    candidates, targets = _standardised(values @ terms.T), _standardised(entries[:, members])
    keys, distinct = np.unique(_directions(candidates).round(13), return_index=True)
    candidates = candidates[:, distinct]

    def attempt(member: int, chosen: Array) -> bool:
        column = int(distinct[chosen[0]])
        plain = len(chosen) == 1 and column < len(names)
        if plain and (line := _plain_line(values[:, column], entries[:, member])):
            fits[member] = ([column], [line[0]], line[1])
            return True
        rows = terms[distinct[chosen]]
        columns = np.unique(rows.indices)
        found = _exact_fits(values[:, columns], entries, [member], rows[:, columns].toarray())
        fits.update({m: (columns[fit[0]].tolist(), *fit[1:]) for m, fit in found.items()})
        return bool(found)

    wanted, failures = _directions(targets), 0
    starts, ends = (np.searchsorted(keys, wanted + step) for step in (-_PARALLEL, _PARALLEL))
    axes = np.random.default_rng(1).normal(size=(3, len(values)))
    for member, target, start, end in zip(members, targets.T, starts, ends, strict=True):
        if any(attempt(member, np.array([term])) for term in range(start, min(end, start + 4))):
            continue
        if failures < _MOST_FAILURES:
            a, b, c = (axes - np.outer(axes @ target, target)) @ candidates
            with np.errstate(all="ignore"):
                angles, others = np.arctan(a / c), np.arctan(b / c)
            order = np.argsort(angles)
            gaps = abs(np.diff(angles[order])) + abs(np.diff(others[order]))
            places = np.flatnonzero(gaps < 100 * _PARALLEL)[:4]
            failures += not any(attempt(member, order[place : place + 2]) for place in places)
    return fits


def _plain_line(value: Array, entry: Array) -> tuple[float, float] | None:
    """A slope and an offset in short decimals. Most entries have them, and need no regression."""
    low, high, size = value.argmin(), value.argmax(), abs(entry).max()
    if low == high:
        return None
    slope = float(f"{(entry[high] - entry[low]) / (value[high] - value[low]):.10g}")
    offset = entry[low] - slope * value[low]
    offset = float(f"{offset:.10g}") if abs(offset) > _EXACT * size else 0.0
    exact = slope and abs(slope * value + offset - entry).max() <= _EXACT * size
    return (slope, offset) if exact else None


def _directions(columns: Array) -> Array:
    """A number for each standardised column, which those that are parallel share."""
    return abs(np.random.default_rng(0).normal(size=len(columns)) @ columns)


def _sparse_fits(values: Array, entries: Array, names: Sequence[str]) -> _Fits:
    """Orthogonal least squares, run together for the entries that have chosen the same terms."""
    terms = _terms(names).toarray()
    candidates, targets = _standardised(values @ terms.T), _standardised(entries)
    fits: _Fits = {}
    groups: dict[tuple[int, ...], list[int]] = {(): list(range(entries.shape[1]))}
    for _ in range(min(_MOST_GREEDY_TERMS, len(values) - SPARE)):
        longer = defaultdict(list)
        for chosen, members in groups.items():
            basis = np.linalg.qr(candidates[:, chosen])[0]
            fresh = candidates - basis @ (basis.T @ candidates)
            lengths = np.linalg.norm(fresh, axis=0)
            gains = abs(targets[:, members].T @ fresh) / np.where(lengths > 1e-6, lengths, np.inf)
            for member, best in zip(members, gains.round(9).argmax(axis=1).tolist(), strict=True):
                if best not in chosen:
                    longer[tuple(sorted((*chosen, best)))].append(member)
        for chosen, members in longer.items():
            fits |= _exact_fits(values, entries, members, terms[list(chosen)])
        left = {chosen: [m for m in members if m not in fits] for chosen, members in longer.items()}
        groups = {chosen: members for chosen, members in left.items() if members}
    return fits


def _exact_fits(values: Array, entries: Array, members: list[int], terms: Array) -> _Fits:
    """The fits of those `members` that are affine in `values @ terms.T`."""
    design, targets = np.column_stack([values @ terms.T, np.ones(len(values))]), entries[:, members]
    spread = np.append(np.ptp(design[:, :-1], axis=0) > 0, True)
    scales = np.where(spread, abs(design).max(axis=0), np.inf)[:, None]
    inverse = np.linalg.pinv(design / scales.T, 1e-14) / scales
    weights = inverse @ targets
    weights += inverse @ (targets - design @ weights)  # Refined once, to the last digits.
    sizes = (abs(design) @ abs(weights)).max(axis=0)

    def error(trial: Array) -> Array:
        return abs(design @ trial - targets).max(axis=0)

    exact = error(weights) <= TOLERANCE * np.minimum(sizes, 1e3 * abs(targets).max(axis=0))
    if not exact.any():
        return {}
    weights[abs(weights) * abs(design).max(axis=0)[:, None] <= 100 * _EXACT * sizes] = 0.0
    for digits in (13, 10, 7):  # Recovers the user's own 0.1, whatever the fit's rounding.
        short = np.vectorize(lambda weight, n=digits: float(f"{weight:.{n}g}"), [float])(weights)
        weights = np.where(error(short) <= _EXACT * sizes, short, weights)
    fits = {}
    for place in np.flatnonzero(exact):
        on_values = weights[:-1, place] @ terms
        if used := np.flatnonzero(on_values).tolist():
            fits[members[place]] = (used, on_values[used].tolist(), float(weights[-1, place]))
    return fits


def _proportional(entries: Array, members: list[int]) -> list[list[int]]:
    """Groups of entries that move together, such as one product times many distances."""
    groups = defaultdict(list)
    for member, shape in zip(members, _standardised(entries[:, members]).T, strict=True):
        # Two rare events that were each seen once look proportional, and are not.
        telling = len(np.unique(shape)) > SPARE
        signed = shape * np.sign(shape[abs(shape).argmax()])
        key: object = (signed.round(8) + 0.0).tobytes() if telling else member
        groups[key].append(member)
    return list(groups.values())


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(np.ptp(columns, axis=0) > 0, lengths, np.inf)
