"""The stochastic file: SCENARIOS, INDEP and BLOCKS, as one distribution that is never expanded."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.tolerances import INFINITE
from neur2sp_jax.problem import Discrete, Distribution, Independent, Normal, ScenarioSet, Uniform
from neur2sp_jax.problem.scenarios.sets import normalised
from neur2sp_jax.readers.smps.core import Core
from neur2sp_jax.readers.smps.records import Names, Section, collector_paused, parse_number
from neur2sp_jax.readers.staging.linear_program import Randomness

BOUND_KINDS = {"UP": "upper", "UI": "upper", "LO": "lower", "LI": "lower", "FX": "fixed"}
_RHS_WORDS = ("RHS", "RIGHT")
_LIMITS = {"G": "row_lower", "L": "row_upper"}

MAX_TABLE_VALUES = 200_000_000
"""The most outcomes x random values in one list of scenarios or one block."""

_MODES = ("REPLACE", "ADD", "MULTIPLY")
_KINDS = {"INDEP": ("DISCRETE", "UNIFORM", "NORMAL"), "BLOCKS": ("DISCRETE",)}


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
        if column is not None and row is not None and self._means_rhs(section, line, first, column):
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

    def _means_rhs(self, section: Section, line: int, first: str, column: int) -> bool:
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

    def lacks_set(self, fields: list[str]) -> bool:
        """Whether an INDEP line has its row first and its value second, with no RHS set's name."""
        valued = parse_number(fields[1]) is not None and not self.is_row(fields[1])
        return self.is_row(fields[0]) and (len(fields) == 3 or valued)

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
            if abs(side) >= INFINITE:
                return [Randomness(name, _LIMITS[self.core.senses[row]], row)]
            # A ranged row keeps its width.
            ends = {kind: float(getattr(self._full, kind)[row]) for kind in _LIMITS.values()}
            finite = (kind for kind, end in ends.items() if abs(end) < INFINITE)
            return [Randomness(name, kind, row, offset=ends[kind] - side) for kind in finite]
        kinds = ("lower", "upper") if target.kind == "fixed" else (target.kind,)
        return [Randomness(name, kind, target.row, target.column) for kind in kinds]


@dataclass
class _Group:
    """Targets that vary together, independently of all others: a table, or else `continuous`."""

    section: Section
    line: int
    label: str
    outcomes: list[dict[Target, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    continuous: Distribution | None = None

    def add(self, probability: float, inherited: dict[Target, float]) -> dict[Target, float]:
        if len(self.outcomes) * len(inherited) > MAX_TABLE_VALUES:
            raise self.too_large()
        self.outcomes.append(dict(inherited))
        self.probabilities.append(probability)
        return self.outcomes[-1]

    def too_large(self) -> InputError:
        return self.section.error(
            self.line, f"{self.label} exceed the limit of {MAX_TABLE_VALUES:,} values. Sample them."
        )


@collector_paused()
def read_stochastic(path: Path, resolver: Resolver) -> tuple[list[Target], Distribution]:
    """The random targets, sorted, and their joint distribution."""
    reader = _StochasticReader(resolver)
    known = ("STOCH", "NAME", "SCENARIOS", "INDEP", "BLOCKS")
    for section in resolver.core.sections(path, known):
        reader.read(section)
    owners: dict[Target, _Group] = {}
    parts = []
    for group in reader.groups.values():
        targets = sorted(set().union(*group.outcomes) - {Target("ignored")})
        for target in targets:
            if owners.setdefault(target, group) is not group:
                raise group.section.error(
                    group.line,
                    f"{resolver.name(target)} is already random, from line {owners[target].line}. "
                    "Give it one distribution.",
                )
        if targets:
            parts.append(group.continuous or _table(group, targets, resolver))
    if not parts:
        raise InputError(f"{path} makes nothing random. Is it the stochastic file?")
    listed = list(owners)
    order = sorted(range(len(listed)), key=listed.__getitem__)
    return sorted(listed), parts[0] if len(parts) == 1 else Independent(tuple(parts), tuple(order))


def _table(group: _Group, targets: list[Target], resolver: Resolver) -> Discrete:
    if len(group.outcomes) * len(targets) > MAX_TABLE_VALUES:
        raise group.too_large()
    core = {target: resolver.nominal(target) for target in targets}
    values = np.array([list(map(outcome.get, core, core.values())) for outcome in group.outcomes])
    if not np.isfinite(values).all():
        name = resolver.name(targets[np.argwhere(~np.isfinite(values))[0][1]])
        raise group.section.error(group.line, f"{name} is infinite in some outcome. Give a value.")
    where = f"{group.section.path}, line {group.line}: the probabilities of {group.label}"
    weights = normalised(np.array(group.probabilities), where)
    return Discrete(ScenarioSet(values, weights, labels=group.names or None))


class _StochasticReader:
    def __init__(self, resolver: Resolver) -> None:
        self.resolver = resolver
        self.groups: dict[object, _Group] = {}
        self._scenarios: dict[str, dict[Target, float]] = {}
        self._resolved: dict[tuple[str, str], Target] = {}
        self._mode = "REPLACE"

    def read(self, section: Section) -> None:
        if section.name in ("STOCH", "NAME"):
            if section.records:
                raise section.error(section.records[0][0], "expected SCENARIOS, INDEP or BLOCKS.")
            return
        words = [word.upper() for word in section.words]
        self._mode = next((word for word in words if word in _MODES), "REPLACE")
        kind = next((word for word in words if word not in _MODES), "DISCRETE")
        kinds = _KINDS.get(section.name, ("DISCRETE",))
        if kind not in kinds or len(words) > 2:
            raise section.error(
                section.line,
                f"{section.name} {' '.join(words)} is not supported. Use {' or '.join(kinds)}, "
                f"with {', '.join(_MODES)} or none of them.",
            )
        if section.name == "INDEP":
            self._independent(section, kind)
        else:
            self._outcomes(section)

    def _outcomes(self, section: Section) -> None:
        code, start = ("SC", self._scenario) if section.name == "SCENARIOS" else ("BL", self._block)
        outcome = None
        resolved = self._resolved if self._mode == "REPLACE" else {}
        for line, fields in section.records:
            # Nearly every line of a large file repeats the names of an earlier one.
            known = resolved.get((fields[0], fields[1])) if len(fields) == 3 else None
            if known and outcome is not None:
                outcome[known] = section.number(line, fields[2])
            elif fields[0].upper() == code and not self._is_entry(fields):
                outcome = start(section, line, fields)
            elif outcome is None:
                raise section.error(line, f"expected a line that starts with {code}.")
            else:
                outcome.update(self._entries(section, line, fields))

    def _is_entry(self, fields: list[str]) -> bool:
        """Tells a column called SC or BL from the line that starts an outcome."""
        valued = len(fields) in (3, 5) and parse_number(fields[2]) is not None
        return valued and self.resolver.is_entry(fields[0], fields[1])

    def _scenario(self, section: Section, line: int, fields: list[str]) -> dict[Target, float]:
        if len(fields) < 4:
            raise section.error(line, "expected SC, a name, a parent and a probability.")
        name, parent = (word.strip("'\"") for word in fields[1:3])
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise section.error(line, f"the parent {parent} is not ROOT or an earlier scenario.")
        group = self.groups.setdefault("scenarios", _Group(section, line, "the scenarios"))
        probability = self._probability(section, line, fields[3])
        group.names.append(name)
        self._scenarios[name] = group.add(probability, self._scenarios.get(parent, {}))
        return self._scenarios[name]

    def _block(self, section: Section, line: int, fields: list[str]) -> dict[Target, float]:
        if len(fields) not in (3, 4):
            raise section.error(line, "expected BL, a name, a period and a probability.")
        label = f"block {fields[1]}"
        group = self.groups.setdefault(label, _Group(section, line, label))
        probability = self._probability(section, line, fields[-1])
        return group.add(probability, group.outcomes[0] if group.outcomes else {})

    def _entries(self, section: Section, line: int, fields: list[str]) -> dict[Target, float]:
        if self.resolver.is_bound(fields):
            target, rest = self.resolver.bound(section, line, fields)
            if len(rest) != 1:
                raise section.error(line, "expected a bound type, a set, a column and a value.")
            return {target: self._combined(target, section.number(line, rest[0]))}
        if not 2 <= len(fields) <= 5:
            raise section.error(line, "expected a column or RHS, then a row and a value.")
        first, pairs = (fields[0], fields[1:]) if len(fields) % 2 else ("", fields)
        found = {}
        for row, text in zip(pairs[::2], pairs[1::2], strict=True):
            target = self._resolved[first, row] = self.resolver.entry(section, line, first, row)
            found[target] = self._combined(target, section.number(line, text))
        return found

    def _independent(self, section: Section, kind: str) -> None:
        for line, fields in section.records:
            if self.resolver.is_bound(fields):
                target, rest = self.resolver.bound(section, line, fields)
            elif len(fields) < 3:
                raise section.error(line, "expected a column or RHS, a row, and two numbers.")
            elif self.resolver.lacks_set(fields):
                target, rest = self.resolver.entry(section, line, "", fields[0]), fields[1:]
            else:
                target, rest = self.resolver.entry(section, line, *fields[:2]), fields[2:]
            if len(rest) not in (2, 3):
                raise section.error(line, "expected two numbers, with or without a period between.")
            if target.kind == "ignored":
                continue
            key = target if kind == "DISCRETE" else (target, kind)
            group = self.groups.setdefault(key, _Group(section, line, self.resolver.name(target)))
            first = section.number(line, rest[0])
            if kind == "DISCRETE":
                probability = self._probability(section, line, rest[-1])
                group.add(probability, {target: self._combined(target, first)})
            else:
                group.outcomes = [{target: first}]
                second = section.number(line, rest[-1])
                group.continuous = self._continuous(section, line, kind, target, first, second)

    def _continuous(
        self, section: Section, line: int, kind: str, target: Target, first: float, second: float
    ) -> Distribution:
        centre = self._combined(target, first)
        scale = self.resolver.nominal(target) if self._mode == "MULTIPLY" else 1.0
        if kind == "UNIFORM" and first <= second and math.isfinite(centre):
            return Uniform(*sorted((centre, self._combined(target, second))))
        if kind == "NORMAL" and second >= 0 and math.isfinite(centre):
            return Normal(centre, abs(scale) * math.sqrt(second))
        needs = "its low end, then its high end" if kind == "UNIFORM" else "a mean and a variance"
        raise section.error(line, f"{kind} needs {needs}, applied to a finite value.")

    def _combined(self, target: Target, value: float) -> float:
        if self._mode == "REPLACE" or target.kind == "ignored":
            return value
        core = self.resolver.nominal(target)
        return core + value if self._mode == "ADD" else core * value

    @staticmethod
    def _probability(section: Section, line: int, text: str) -> float:
        probability = section.number(line, text)
        if not 0 <= probability <= 1:
            raise section.error(line, f"the probability {text} is not between 0 and 1. Correct it.")
        return probability
