"""Reads a cvxpy problem through cvxpy's own reduction to rows, squares and cones."""

import functools
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct
from neur2sp_jax.problem.cones import EXPONENTIAL, SEMIDEFINITE
from neur2sp_jax.problem.stage import AUXILIARY, Auxiliary, Stage
from neur2sp_jax.readers.staging.convexity import ConeShape, with_cones
from neur2sp_jax.readers.staging.linear_program import Program

_PLAIN = {"nonneg", "nonpos", "pos", "neg", "boolean", "integer", "bounds"}
_MATRICES = {"symmetric", "PSD", "NSD"}
_LINEAR = ("Zero", "NonNeg")
_OF_ONE = ("log_sum_exp", "lambda_max", "lambda_sum_largest")  # Of one number, they are that.


def read_cvxpy(model: Any) -> Program:
    """The user's variables keep their names and indices. Those that cvxpy adds are auxiliary."""
    data, constraints = _reduced(model)
    reduced, size = data["param_prob"], len(data["c"])
    hessian = sp.csr_array(data["P"]) if "P" in data else None
    own = _variable_names(model)
    added = (variable for variable in reduced.variables if variable.id not in own)
    stems = own | {variable.id: f"{AUXILIARY}t{k}" for k, variable in enumerate(added)}
    places = {v.id: (v.shape, reduced.var_id_to_col[v.id]) for v in reduced.variables}
    names, columns = _members([(stem, *places[k]) for k, stem in stems.items() if k in places])
    for square in (v for v in model.variables() if v.id in places and places[v.id][0] != v.shape):
        start, triangle = (
            list(columns).index(places[square.id][1]),
            np.triu_indices(square.shape[0]),
        )
        for place, (i, j) in enumerate(zip(*triangle, strict=True), start):  # It is symmetric.
            names[place] = f"{own[square.id]}[{i},{j}]"

    # The equations come first, then the inequalities, and then the cones.
    matrix, height = sp.csr_array(data["A"]), data["dims"].zero + data["dims"].nonneg
    high = data["b"][:height]
    low = np.where(np.arange(height) < data["dims"].zero, high, -np.inf)
    linear = [row for row in reduced.constraints if type(row).__name__ in _LINEAR]
    row_names, rows, signs = _rows(constraints, linear)

    lower, upper = (
        np.full(size, none) if bounds is None else np.array(bounds, float)
        for bounds, none in ((reduced.lower_bounds, -np.inf), (reduced.upper_bounds, np.inf))
    )
    binary, integer = (
        [at[0] for at in own] for own in (reduced.x.boolean_idx, reduced.x.integer_idx)
    )
    lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
    sign = -1 if model.objective.NAME == "maximize" else 1
    full = Stage(
        sign * data["c"][columns] + 0.0,
        sp.diags_array(signs) @ matrix[rows][:, columns] if len(rows) else None,
        row_lower=np.where(signs > 0, low[rows], -high[rows]) + 0.0,
        row_upper=np.where(signs > 0, high[rows], -low[rows]) + 0.0,
        lower=lower[columns],
        upper=upper[columns],
        integer=np.isin(columns, [*binary, *integer]),
        names=names,
        row_names=row_names,
        auxiliary=Auxiliary.marked(names, row_names),
        hessian=None if hessian is None else sign * hessian[columns][:, columns],
    )
    if height < matrix.shape[0]:
        slacks = sp.hstack([-matrix[height:], data["b"][height:, None]], "csr")
        labels = {row.id: name for name, row in constraints.items()}
        shapes, coordinates = _cones(reduced.constraints, labels, slacks)
        full = with_cones(full, shapes, coordinates[:, [*columns, size]])
    constant = reduced.apply_parameters(quad_obj="P" in data)[-3]
    return Program(full, sign < 0, sign * float(constant), "model")


def _reduced(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays, and the user's constraints by name."""
    import cvxpy as cp

    if not model.variables():
        raise InputError("The model has no variables. Build it first.")
    for parameter in model.parameters():
        if parameter.value is None:
            raise InputError(f"The parameter {parameter.name()} has no value. Give it one.")
    for variable in model.variables():
        allowed = _PLAIN | _MATRICES if variable.ndim == 2 else _PLAIN
        for attribute, value in variable.attributes.items():
            if attribute not in allowed and value is not None and value is not False:
                raise InputError(
                    f"The variable {variable.name()} is declared {attribute}, which is not "
                    "supported. Declare a plain one, and add linear constraints."
                )
    stated = {f"The constraint {name}": row for name, row in _named(model.constraints).items()}
    for where, part in ({"The objective": model.objective} | stated).items():
        if not part.is_dcp():
            raise InputError(
                f"{where} is not convex by cvxpy's rules. Rewrite it, or use boolean variables."
            )
    simplified = _Simplifier()
    objective, rows = simplified(model.objective), [*map(simplified, model.constraints)]
    constraints = _named([*rows, *simplified.stated.values()])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # From cvxpy's own reductions.
            warnings.filterwarnings("ignore", ".* is being approximated|.* encountered in")
            # A new problem, since the user's keeps the numbers that it was last reduced with.
            fresh = cp.Problem(objective, [*constraints.values(), *simplified.defining])
            return fresh.get_problem_data(_any_cone(), ignore_dpp=True)[0], constraints
    except (cp.DCPError, cp.SolverError, NotImplementedError) as error:
        raise InputError(f"cvxpy cannot reduce the model: {error!r}") from None


@functools.cache
def _any_cone() -> Any:
    """Asks cvxpy for Clarabel's arrays, but with bounds and integers. It is never run."""
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    kinds = [kind for kind in CLARABEL.SUPPORTED_CONSTRAINTS if kind.__name__ != "PowConeND"]

    class AnyCone(CLARABEL):
        MIP_CAPABLE = BOUNDED_VARIABLES = True
        SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = kinds

        def name(self) -> str:
            return "ANY_CONE"

    return AnyCone()


def _cones(
    constraints: list[Any], labels: dict[int, str], slacks: Sparse
) -> tuple[list[ConeShape], Sparse]:
    """cvxpy's cones as ours, with their coordinates. Those and `slacks` multiply `[v, 1]`."""
    shapes, entries, start, height = [], list[tuple[Any, ...]](), 0, 0
    for row in (row for row in constraints if type(row).__name__ not in _LINEAR):
        kind = type(row).__name__
        for place in range(row.num_cones()):
            size, power = row.size // row.num_cones(), 2.0
            members, signs = np.arange(size), np.ones(size)
            if kind == "SOC":
                top, second = np.split(slacks.indices, slacks.indptr[start : start + 3])[1:3]
                # cvxpy writes `a * b >= |u|^2` as `|(b - a, 2 u)| <= a + b`, which loses digits.
                if size > 2 and (set(top) & set(second)) - {slacks.shape[1] - 1}:
                    entries += [(height, start + 1, -0.5), (height + 1, start + 1, 0.5)]
                    members[1], signs = 0, signs / 2
                else:
                    members, signs = np.append(0, members), np.append(1, signs)
            elif kind == "ExpCone":
                members, signs[2], power = members[::-1], -1, EXPONENTIAL
            elif kind == "PowCone3D":
                power = 1 / float(np.ravel(row.alpha.value, order="F")[place])
            else:
                power = SEMIDEFINITE
            shapes.append(ConeShape(labels.get(row.id, ""), power, len(members)))
            entries += zip(height + np.arange(len(members)), start + members, signs, strict=True)
            start, height = start + size, height + len(members)
    *places, weights = np.array(entries).T
    return shapes, sp.csr_array((weights, np.array(places, int)), (height, start)) @ slacks


def _variable_names(model: Any) -> dict[int, str]:
    """By id. cvxpy's automatic names differ at each build, so positions take their place."""
    variables = sorted(model.variables(), key=lambda variable: variable.id)
    names = [f"var{k}" if v.name() == f"var{v.id}" else v.name() for k, v in enumerate(variables)]
    return dict(zip((variable.id for variable in variables), distinct(names), strict=True))


def _named(constraints: list[Any]) -> dict[str, Any]:
    names = [getattr(row, "label", None) or f"C{place}" for place, row in enumerate(constraints)]
    return dict(zip(distinct(names), constraints, strict=True))


def _rows(constraints: dict[str, Any], reduced: list[Any]) -> tuple[list[str], Array, Array]:
    """Names, places and signs. A row is turned so that a constant side is its right-hand one."""
    starts = np.cumsum([0, *(constraint.size for constraint in reduced)]).tolist()
    left = {row.id: (row.shape, start) for row, start in zip(reduced, starts, strict=False)}
    families, signs = [], []
    for stem, row in constraints.items():
        if row.id in left:
            families.append((stem, *left.pop(row.id)))
            turned = type(row).__name__ == "NonNeg" or row.args[0].is_constant()
            signs += [-1.0 if turned else 1.0] * int(np.prod(families[-1][1]))
    families += [(f"{AUXILIARY}:r{k}", *place) for k, place in enumerate(left.values())]
    names, rows = _members(families)
    return names, rows, np.pad(signs, (0, len(rows) - len(signs)), constant_values=1.0)


def _members(families: list[tuple[str, tuple[int, ...], int]]) -> tuple[list[str], Array]:
    """The members of arrays, row by row, and their places. cvxpy stores them column by column."""
    names: list[str] = []
    places: list[int] = []
    for stem, shape, start in families:
        names += [f"{stem}[{','.join(map(str, at))}]" if at else stem for at in np.ndindex(shape)]
        places += (start + np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F")).flat
    return distinct(names), np.array(places, int)


@dataclass
class _Simplifier:
    """Rewrites terms that are constant, linear or quadratic, but that cvxpy reduces to cones.

    Attributes:
        stated: The user's constraints that stood inside a term, as in an `indicator`, by id.
        defining: The rows that define a new variable.
    """

    stated: dict[int, Any] = field(default_factory=dict)
    defining: list[Any] = field(default_factory=list)
    _done: dict[int, Any] = field(default_factory=dict)

    def __call__(self, node: Any) -> Any:
        if id(node) not in self._done:
            self._done[id(node)] = self._simplified(node)
        return self._done[id(node)]

    def _simplified(self, node: Any) -> Any:
        import cvxpy as cp
        from cvxpy.atoms.affine.affine_atom import AffAtom

        if _kind(node) == "indicator":
            self.stated.update([(row.id, self(row)) for row in node.args])
            return cp.Constant(0.0)
        if _kind(node) == "partialproblem":
            self.stated.update([(row.id, self(row)) for row in node.args[0].constraints])
            return self(node.args[0].objective.expr)
        parts = [self(part) for part in node.args]
        if any(new is not old for new, old in zip(parts, node.args, strict=True)):
            label, node = getattr(node, "label", None), node.copy(parts)
            node = node.set_label(label) if label else node
        if not parts or not isinstance(node, cp.Expression) or isinstance(node, AffAtom):
            return node
        if not node.variables():
            return cp.Constant(node.value)
        plain = self._atom(node, parts[0])
        return node if plain is None else cp.reshape(plain, node.shape, order="F")

    def _atom(self, atom: Any, inner: Any) -> Any:
        """The same values by other atoms, in any shape, or `None`."""
        import cvxpy as cp

        kind = _kind(atom)
        if kind == "power":
            powers = {0.0: np.ones(atom.shape), 1.0: inner, 2.0: _squared(inner)}
            return powers.get(float(atom.p.value))
        if kind == "huber" and not inner.is_affine():
            size = cp.Variable(inner.shape)
            self.defining.append(size >= (inner if inner.is_nonneg() else -inner))
            return atom.copy([size])
        if inner.size != atom.size:
            return None
        if kind == "pnorm" and atom.p >= 1:
            return cp.abs(inner)
        if kind in ("pnorm", "geomean"):
            self.defining.append(inner >= 0)
        return inner if kind in (*_OF_ONE, "pnorm", "geomean") else None


def _squared(term: Any) -> Any:
    """The square of a Euclidean norm, or of a multiple of one, as a sum of squares, or `None`."""
    import cvxpy as cp

    if _kind(term) == "pnorm" and term.p == 2:
        squares = _squared(term.args[0])
        squares = cp.square(term.args[0]) if squares is None else squares
        return cp.sum(squares, axis=term.axis, keepdims=term.keepdims)
    varying = [part for part in term.args if not part.is_constant()]
    scaled = _kind(term) in ("multiply", "divexpression", "reshape") and len(varying) == 1
    if not scaled or (inner := _squared(varying[0])) is None:
        return None
    return term.copy([inner if p is varying[0] else np.square(p.value) for p in term.args])


def _kind(node: Any) -> str:
    """The name of an atom, which cvxpy's releases spell in several ways."""
    return type(node).__name__.lower().replace("geo_mean", "geomean").removesuffix("approx")
