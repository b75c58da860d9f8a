"""Writes each entry as an affine function of a few inputs, from few observations.

Most entries depend on one or two of perhaps hundreds of values, so a greedy sparse regression
finds them with far fewer builds than there are values. The fits are exact or they are discarded.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.naming import family

TOLERANCE = 1e-11
"""The error allowed in an entry, relative to the terms that add up to it."""

SPARE = 8
"""A fit counts only if it has this many more observations than terms."""

_MOST_GREEDY_TERMS = 6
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
    fits = {} if names is None else _sparse_fits(values, entries, names)
    rest = [entry for entry in range(entries.shape[1]) if entry not in fits]
    if names is not None and rest and len(values) > width + SPARE:
        fits |= _exact_fits(values, entries, rest, np.eye(width))
    derived: list[int] = []
    for group in _proportional(entries, [entry for entry in rest if entry not in fits]):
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


_Fits = dict[int, tuple[list[int], list[float], float]]
"""For each entry: the inputs that it depends on, their weights, and its offset."""


def _sparse_fits(values: Array, entries: Array, names: Sequence[str]) -> _Fits:
    """Orthogonal least squares, run together for the entries that have chosen the same terms."""
    families = np.array([family(name) for name in names])
    totals = [families == name for name in dict.fromkeys(families)] + [np.ones(len(names), bool)]
    # A total over a family, such as all demand, is one term though it has many values.
    terms = np.vstack([np.eye(len(names)), *(total for total in totals if total.sum() > 2)])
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
        groups[(signed.round(8) + 0.0).tobytes() if telling else str(member).encode()].append(
            member
        )
    return list(groups.values())


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(np.ptp(columns, axis=0) > 0, lengths, np.inf)
