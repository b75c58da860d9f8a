"""What a line of a stochastic file refers to in the core."""

from typing import NamedTuple

from neur2sp_jax.problem.stage import INFINITY
from neur2sp_jax.readers.smps.core import Core
from neur2sp_jax.readers.smps.records import Names, Section, parse_number
from neur2sp_jax.readers.staging.linear_program import Randomness

BOUND_KINDS = {"UP": "upper", "UI": "upper", "LO": "lower", "LI": "lower", "FX": "fixed"}
_RHS_WORDS = ("RHS", "RIGHT")
_SIDES = {"G": "row_lower", "L": "row_upper"}


class Target(NamedTuple):
    """One random number of the core. Sorting targets gives a scenario's column order.

    `kind` is `rhs`, `cost`, `coefficient`, `lower`, `upper`, `fixed` or `ignored`.
    """

    kind: str
    row: int = -1
    column: int = -1


class Resolver:
    """Turns names into targets, and knows each target's value in the core."""

    def __init__(self, core: Core) -> None:
        self.core, self._full = core, core.program.full
        self._columns, self._rows = Names(self._full.names), Names(self._full.row_names)
        self._free = Names((core.objective, *(set(core.free_rows) - {core.objective})))
        self._sets = {kind: set(map(str.upper, names)) for kind, names in core.sets.items()}

    def entry(self, section: Section, line: int, first: str, second: str) -> Target:
        """The target of a column or set name (empty if there is none) and a row name."""
        column, row = self._columns.find(first), self._rows.find(second)
        free = self._free.find(second) if row is None else None
        sets, word = self._sets, first.upper()
        if row is None and free is None:
            raise section.error(line, f"the row {second} is not in the core. Check its spelling.")
        if free:
            return Target("ignored")
        if (
            column is not None
            and row is not None
            and self._means_sides(section, line, first, column)
        ):
            return Target("rhs", row)
        if column is not None:
            return Target("cost", -1, column) if row is None else Target("coefficient", row, column)
        if word in sets["RANGES"] and word not in sets["RHS"]:
            raise section.error(line, "random RANGES are not supported. Split the row in two.")
        if first and word not in sets["RHS"] and not word.startswith(_RHS_WORDS):
            raise section.error(
                line,
                f"{first} is neither a column nor the RHS set of the core. Check its spelling.",
            )
        if row is None:
            raise section.error(
                line, "a random objective constant is not supported. Put its mean in the core."
            )
        return Target("rhs", row)

    def _means_sides(self, section: Section, line: int, first: str, column: int) -> bool:
        """Whether a word that spells a column, in some letter case, is the RHS set after all."""
        named = self.core.sets["RHS"] or {"RHS"}
        if first != self._full.names[column]:
            return first.upper() in {*self._sets["RHS"], "RHS"}
        if first in named:
            raise section.error(line, f"{first} is both a column and the RHS set. Rename one.")
        return False

    def is_entry(self, first: str, second: str) -> bool:
        """Whether two words are a column and a row, of any type."""
        in_row = self.is_row(second) or self._free.find(second) is not None
        return in_row and self._columns.find(first) is not None

    def is_bound(self, fields: list[str]) -> bool:
        """Whether a line starts with a bound type rather than a column of that name."""
        if fields[0].upper() not in BOUND_KINDS or len(fields) < 3:
            return False
        # `UP COST X 5` is a bound all the same, in a set that is named like a row.
        return not self.is_entry(fields[0], fields[1]) or parse_number(fields[2]) is None

    def bound(self, section: Section, line: int, fields: list[str]) -> tuple[Target, list[str]]:
        """The target of a bound line, and the fields after its column."""
        for place in (2, 1):  # The set's name may be missing.
            column = self._columns.find(fields[place]) if place < len(fields) - 1 else None
            if column is not None:
                return Target(BOUND_KINDS[fields[0].upper()], -1, column), fields[place + 1 :]
        raise section.error(line, "this bound names no column of the core. Check its spelling.")

    def is_row(self, name: str) -> bool:
        """Whether the core has such a constraint."""
        return self._rows.find(name) is not None

    def nominal(self, target: Target) -> float:
        """The core's value. A coefficient that the core lacks is zero."""
        full = self._full
        if target.kind == "rhs":
            return float(self.core.rhs[target.row])
        if target.kind == "coefficient":
            return float(full.matrix[target.row, target.column])
        vectors = {"cost": full.cost, "upper": full.upper}
        return float(vectors.get(target.kind, full.lower)[target.column])

    def name(self, target: Target) -> str:
        """The random value's name: `ROW`, `COLUMN:ROW`, or `COLUMN:cost` and the like."""
        full = self._full
        if target.kind == "rhs":
            return full.row_names[target.row]
        detail = full.row_names[target.row] if target.row >= 0 else target.kind
        return f"{full.names[target.column]}:{detail}"

    def randomness(self, target: Target) -> list[Randomness]:
        """The entries of the model that the target sets."""
        name = self.name(target)
        if target.kind == "rhs":
            row, side = target.row, self.nominal(target)
            if abs(side) >= INFINITY:
                return [Randomness(name, _SIDES[self.core.senses[row]], row)]
            # A ranged row keeps its width.
            ends = {kind: float(getattr(self._full, kind)[row]) for kind in _SIDES.values()}
            finite = (kind for kind, end in ends.items() if abs(end) < INFINITY)
            return [Randomness(name, kind, row, offset=ends[kind] - side) for kind in finite]
        kinds = ("lower", "upper") if target.kind == "fixed" else (target.kind,)
        return [Randomness(name, kind, target.row, target.column) for kind in kinds]
