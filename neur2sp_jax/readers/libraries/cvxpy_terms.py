"""Rewrites cvxpy terms that are constant, linear or quadratic, but that cvxpy reduces to cones."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

_OF_ONE = ("log_sum_exp", "lambda_max", "lambda_sum_largest")  # Of one number, they are that.


@dataclass
class Simplifier:
    """Gives an objective, a constraint or an expression in plain terms. What is plain stays.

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
            return {0: np.ones(atom.shape), 1: inner, 2: _squared(inner)}.get(float(atom.p.value))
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
