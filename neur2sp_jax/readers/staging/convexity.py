"""Turns the convex ones among a model's quadratic rows into cones, and adds cones to a model."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.tolerances import ROUNDING, cancelled
from neur2sp_jax.problem.cones import EXPONENTIAL, Cone, Cones
from neur2sp_jax.problem.hessians import NotConvex, curved, squares
from neur2sp_jax.problem.stage import AUXILIARY, Stage, stage_part, with_auxiliary_rows
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.solvers.model import QuadraticRow


class ConeShape(NamedTuple):
    """A `Cone` that has no rows yet."""

    name: str
    power: float
    size: int
    result: str = ""


def with_cones(
    stage: Stage, shapes: Sequence[ConeShape], coordinates: Sparse, inline: bool = True
) -> Stage:
    """With cones whose `coordinates` are these rows times `[v, 1]`, one cone after the other.

    If `inline`, `|u| <= t` and `t <= limit` become one cone, without the auxiliary `t`.
    """
    if not shapes:
        return stage
    if inline:
        stage, shapes, coordinates = _inlined(stage, list(shapes), coordinates)
    cones, height = _numbered(shapes), stage.rows
    slacks = coordinates + cones.mixing @ coordinates
    names = [name for cone in cones.members for name in cone.rows]
    lower = -slacks[:, [-1]].toarray()[:, 0]
    stage = with_auxiliary_rows(stage, names, slacks[:, :-1], lower, np.inf)
    assert stage.row_names[height:] == tuple(names)
    return replace(stage, auxiliary=replace(stage.auxiliary, cones=frozenset(cones.members)))


def _numbered(shapes: Sequence[ConeShape]) -> Cones:
    numbers, members = itertools.count(), []
    for name, power, size, result in shapes:
        rows = tuple(f"{AUXILIARY}{name}:cone[{k}]" for k in itertools.islice(numbers, size))
        members.append(Cone(name, power, rows, result))
    return Cones(tuple(members), np.arange(next(numbers)))


def _inlined(
    stage: Stage, shapes: list[ConeShape], coordinates: Sparse
) -> tuple[Stage, list[ConeShape], Sparse]:
    """Give each auxiliary variable that only widens cones the most that its one row allows."""
    cones, columns = _numbered(shapes), stage.matrix.tocsc()
    _, heads, powers = cones.terms
    owners, widens = entry_rows(coordinates), np.append(heads, heads[powers != EXPONENTIAL] + 1)
    helps = np.isin(owners, widens) & (coordinates.data > 0)
    good, bad = (np.isin(np.arange(stage.size), coordinates.indices[h]) for h in (helps, ~helps))
    plain = ~(stage.own | stage.integer | curved(stage.hessian, stage.size)) & (stage.cost == 0)
    plain &= (stage.lower <= 0) & (stage.upper == np.inf) & (np.diff(columns.indptr) == 1)
    chosen = np.flatnonzero(plain & good & ~bad)
    rows, factors = (part[columns.indptr[chosen]] for part in (columns.indices, columns.data))
    sides = np.array([stage.row_lower[rows], stage.row_upper[rows]])
    other, limits = np.where(factors > 0, sides, sides[::-1])
    usable = np.flatnonzero(np.isinf(other) & np.isfinite(limits))
    usable = usable[np.unique(rows[usable], return_index=True)[1]]
    if not len(usable):
        return stage, shapes, coordinates
    chosen, rows, factors, limits = (part[usable] for part in (chosen, rows, factors, limits))
    room = sp.diags_array(1 / factors) @ sp.hstack([-stage.matrix[rows], limits[:, None]])
    uses = coordinates[:, chosen]
    for place, column in zip(entry_rows(uses), uses.indices, strict=True):
        if stage.own_rows[rows[column]]:
            cone = cones.owners[place]
            shapes[cone] = shapes[cone]._replace(name=stage.row_names[rows[column]], result="")
    kept = np.delete(np.arange(stage.size + 1), chosen)
    stage = stage_part(stage, np.delete(np.arange(stage.rows), rows), kept[:-1])
    return stage, shapes, sp.csr_array(coordinates + uses @ room)[:, kept]


def with_quadratic_rows(
    program: Program,
    rows: Sequence[QuadraticRow],
    first: Collection[int],
    unsure: Collection[int] | None = None,
) -> Program:
    """The program with the convex `rows` as cones, and the others as its `products`.

    Args:
        first: The first-stage columns.
        unsure: The columns with random entries, if scenarios will replace some by their position.
    """
    full, shapes, parts, products = program.full, list[ConeShape](), [], []
    uses = np.bincount([k for row in rows for k in row.columns.tolist()], minlength=full.size)
    lone = (uses == 1) & ~full.integer & ~curved(full.hessian, full.size)
    lone[list(unsure or ())] = False
    rising, falling = _unwanted(program, 1) & lone, _unwanted(program, -1) & lone
    early = np.isin(np.arange(full.size), list(first))
    settled, hidden = early | _stand_ins(full, early), np.zeros(full.size, bool)
    for row in rows:
        sides = [sign for sign, side in ((1, row.upper), (-1, row.lower)) if np.isfinite(side)]
        binary, result, others = full.binary[row.factors].all(), "", row.columns
        if row.lower == row.upper and not binary:
            free = (
                ~early | settled[others].all()
            )  # A decision must equal its term in each scenario.
            if found := _definition(full, row, rising & free, falling & free):
                sides, others = [found[1]], others[others != found[0]]
                result = full.names[found[0]] if full.own[found[0]] else ""
        tried = (_as_cone(full, row, sign) for sign in sides if binary or len(sides) == 1)
        if len(cones := [cone for cone in tried if cone is not None]) < len(sides):
            products.append(row)
            continue
        hidden[row.columns] |= ~early[row.columns] & settled[others].all()
        parts += cones
        shapes += [ConeShape(row.name, 2.0, cone.shape[0], result) for cone in cones]
    if shapes:
        variables = full.auxiliary.variables.union(itertools.compress(full.names, hidden))
        full = replace(full, auxiliary=replace(full.auxiliary, variables=variables))
        full = with_cones(full, shapes, sp.vstack(parts, "csr"), unsure is None and not products)
    return replace(program, full=full, products=tuple(products))


def _stand_ins(full: Stage, early: Array) -> Array:
    """Which variables have only one row, which equates them with a term of the `early` ones."""
    pattern = (full.matrix != 0).astype(int)
    defining = (pattern @ ~early == 1) & (pattern @ early > 0) & (full.row_lower == full.row_upper)
    return (defining @ pattern == 1) & (pattern.sum(axis=0) == 1) & (full.cost == 0)


def _unwanted(program: Program, sign: int) -> Array:
    """Which variables help neither the cost nor a row by moving in this direction."""
    full, rows = program.full, entry_rows(program.full.matrix)
    helps = np.where(sign * full.matrix.data > 0, full.row_lower[rows], full.row_upper[rows])
    unwanted = sign * (-1 if program.maximize else 1) * full.cost >= 0
    unwanted[full.matrix.indices[np.isfinite(helps)]] = False
    return unwanted


def _definition(
    full: Stage, row: QuadraticRow, rising: Array, falling: Array
) -> tuple[int, int] | None:
    """A variable that an equation defines, and the side of it that alone has the same optima.

    So `risk == x @ Q @ x` may be read as `>=` if nothing gains from a larger `risk`.
    """
    one, other = row.factors
    pure = len(row.linear) == 1 and row.upper == 0  # The term is then never below zero.
    for column, factor in zip(row.linear.tolist(), row.coefficients.tolist(), strict=True):
        for sign in () if column in row.factors else (1, -1):
            up = sign * factor < 0
            floor = full.lower[column] if up else -full.upper[column]
            free = (rising if up else falling)[column] and floor <= (0 if pure else -np.inf)
            if free and (sign * row.weights[one == other] > 0).any():
                return column, sign
    # The same for the `root` in `term == root * root`. An auxiliary one may also be held below.
    for column, weight in zip(one[one == other], row.weights[one == other], strict=True):
        alone = (weight * row.weights[one == other] > 0).sum() == 1 and full.lower[column] == 0
        if alone and (rising[column] or (falling[column] and not full.own[column])):
            return column, -1 if rising[column] == (weight > 0) else 1
    return None


def _as_cone(full: Stage, row: QuadraticRow, sign: int) -> Sparse | None:
    """The coordinates of `sign * row <= sign * limit`, if that has a form known to be convex."""
    size, (one, other) = full.size, row.factors
    form = sp.csr_array((sign * row.weights / 2, (one, other)), (size, size))
    form = sp.csr_array(form + form.T)
    form.eliminate_zeros()
    linear = np.bincount(row.linear, sign * row.coefficients, size).astype(float)
    constant = -sign * (row.upper if sign > 0 else row.lower)
    if (factor := _factor(form)) is None and full.binary[row.factors].all():
        shift = curved(form, size) * abs(form).sum(axis=1)  # A binary is its own square.
        factor, linear = _factor(sp.csr_array(form + sp.diags_array(shift))), linear - shift
    if factor is not None:
        centre, rest, left = _completed(factor, linear, constant)
        if abs(left) >= abs(constant):  # Completing the square would only add large terms.
            centre, rest, left = 0 * centre, linear, constant
        heads = np.array([np.append(-rest, -left), np.append(0 * rest, 1.0)])
        return sp.vstack([sp.csr_array(heads), sp.hstack([factor, centre[:, None]])], "csr")
    # It may be a sum of squares that is at most `y * y` or `y * z`, where neither is negative.
    rows, diagonal = entry_rows(form), form.diagonal()
    heads = np.flatnonzero((diagonal <= 0) & curved(form, size))
    alone = np.isin(rows, heads)
    if not 0 < len(heads) == alone.sum() <= 2 or set(form.indices[alone]) != set(heads):
        return None
    if form.indices[alone][0] != heads[-1] or form.data[alone][0] > 0 or min(full.lower[heads]) < 0:
        return None
    factor = _factor(
        sp.csr_array((form.data[~alone], (rows[~alone], form.indices[~alone])), form.shape)
    )
    if factor is None:
        return None
    centre, rest, left = _completed(factor, linear, constant)
    if rest.any() or left < 0:
        return None
    scale = np.sqrt(-form.data[alone].sum())
    top = sp.csr_array(([scale] * 2, ([0, 1], heads[[0, -1]])), (2, size + 1))
    last = sp.csr_array(([np.sqrt(left)], ([0], [size])), (1, size + 1))
    return sp.vstack([top, sp.hstack([factor, centre[:, None]]), last], "csr")


def _factor(form: Sparse) -> Sparse | None:
    try:
        return squares(form)
    except NotConvex:
        return None


def _completed(factor: Sparse, linear: Array, constant: float) -> tuple[Array, Array, float]:
    """`|F v|^2 + linear @ v + constant` as `|F v + centre|^2 + rest @ v + left`."""
    from scipy.sparse.linalg import spsolve

    centre = factor @ linear / 2
    if centre.any():
        centre = np.atleast_1d(spsolve(sp.csc_matrix(factor @ factor.T), centre))
    rest = cancelled(linear - 2 * factor.T @ centre, 2 * abs(factor.T) @ abs(centre), ROUNDING)
    return centre, rest, float(cancelled(constant - centre @ centre, abs(constant), ROUNDING / 1e3))
