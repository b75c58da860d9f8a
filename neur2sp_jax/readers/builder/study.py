"""Studies a builder on trial scenarios, and holds later scenarios to what that showed."""

import functools
import itertools
import logging
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import distinct, listed
from neur2sp_jax.problem import (
    Derivation,
    Discrete,
    Distribution,
    Misfit,
    TwoStageProblem,
    as_distribution,
)
from neur2sp_jax.problem.contextual.known import known_names
from neur2sp_jax.readers.builder import columns
from neur2sp_jax.readers.builder.builds import Builder, on_trial, row_key
from neur2sp_jax.readers.builder.dependence import FEW_ROWS, Dependence, candidates, first_columns
from neur2sp_jax.readers.builder.keeping import Analysis, recalled
from neur2sp_jax.readers.builder.nonlinear import FirstStages, is_nonlinear
from neur2sp_jax.readers.builder.states import with_trial_states
from neur2sp_jax.readers.fingerprints import fingerprint_of
from neur2sp_jax.readers.staging.linear_program import NonlinearRecourse, Randomness, split_stages
from neur2sp_jax.readers.staging.varying_entries import Mismatch, VaryingEntries

SHORT_TABLE = 1000
"""Under `auto`, every row of a table with at most this many different ones is built."""

SAMPLE = 64
"""So many scenarios of any other set are built."""

DRAWS = 2000
"""The range of each value is taken from this many draws, if the outcomes cannot be listed."""

_MOST_LISTED_VALUES = 20_000_000  # Outcomes times values; a larger distribution is sampled.
_EVENT_LEVELS = 3  # A value with no more levels than this may mark an event.
_NEW_MODEL = (
    "It must start a new model at each call, and take all that is random from its argument."
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Study:
    """A builder, and the real scenarios on which it is studied.

    Attributes:
        periods: The problem's `state` and `discount`.
        draws: Scenarios that show the distribution's range.
        rows: The different ones that are built. The first is the most ordinary.
        key: A digest of the builder's code, and of all else but the table that a study rests on.
    """

    builder: Builder
    known: tuple[str, ...]
    periods: Mapping[str, Any]
    source: Distribution
    check: str
    name: str
    draws: Array
    rows: Array
    few: bool
    key: str

    @classmethod
    def of(
        cls,
        builder: Builder,
        distribution: Any,
        known: list[str],
        periods: Mapping[str, Any],
        check: str,
        name: str | None,
    ) -> "Study":
        """Builds one model, so that a plain mistake shows at once."""
        names, tried = builder.names, None
        if state := periods["state"]:
            distribution, tried = with_trial_states(builder, distribution, state)
            names = distribution.names
        revealed = known_names(known, names, state) if known else ()
        source = as_distribution(distribution, names)
        finite = source.outcomes is not None and source.outcomes * len(names) <= _MOST_LISTED_VALUES
        finite, rng = finite or isinstance(source, Discrete), np.random.default_rng(0)
        draws = source.support().values if finite else source.sample(rng, DRAWS)
        draws = draws if tried is None else tried
        rows = draws[to_check(draws, check, drawn=not finite)]
        few = finite and len(rows) <= FEW_ROWS
        # A model that is shared between calls is spoilt by a rare branch, so none comes first.
        spread = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)
        ordinary = (abs(rows - np.median(rows, axis=0)) / spread).sum(axis=1).argmin()
        rows = np.roll(rows, -ordinary, axis=0)
        builder = replace(builder, names=names, integer=(draws % 1 == 0).all(axis=0))
        example = builder.program(rows[0])
        first_columns(builder, [example])
        name, kinds = name or example.name, (builder.integer, builder.coded)
        key = fingerprint_of(builder.build, names, builder.first_stage, revealed, check, *kinds)[0]
        return cls(builder, revealed, periods, source, check, name, draws, rows, few, key)

    @property
    def table(self) -> Array | None:
        """The distribution's rows, if it is a table."""
        return self.draws if isinstance(self.source, Discrete) else None

    @property
    def nonlinear(self) -> "Study":
        """The study of the first stages alone, for a recourse that matrices cannot hold."""
        return replace(self, builder=FirstStages.of(self.builder, self.rows, self.known))

    def recall(self, folder: Path) -> "Ledger | None":
        """What is kept there, if it explains all new rows, an ordinary one and two extremes."""
        stored, builder, draws = recalled(folder, "builder", Analysis), self.builder, self.draws
        if stored is None or stored.key != self.key:
            return None
        builder.read |= stored.read
        ledger = Ledger(self, Dependence(builder, *stored.parts), stored.settled, stored.unused)
        ledger.recalled = dict(zip(map(bytes, stored.seen), stored.derived, strict=True))
        new = draws[[key not in ledger.recalled for key in ledger.keys(draws)]]
        height = (draws / np.where(np.ptp(draws, axis=0), draws.std(axis=0), 1)).sum(axis=1)
        try:
            ledger.check(
                np.vstack([self.rows[0], draws[[height.argmin(), height.argmax()]]]), False
            )
            ledger.check(new, self.table is None)
        except Misfit:
            return None
        ledger.kept_in = None if len(new) else folder
        return ledger

    def learn(self) -> "Ledger":
        """What explains the models of `rows`."""
        builder, rows, failure = self.builder, self.rows, InputError()
        for _ in builder.programs(rows):
            pass
        if not isinstance(builder, FirstStages) and is_nonlinear(builder, rows):
            return self.nonlinear.learn()
        self._require_repeatable()
        for dependence in candidates(builder, self.draws, rows, self.few):
            try:
                settled = _known_inputs(dependence, self.known, rows)
            except InputError as error:  # Perhaps only a probe changed the first stage.
                failure = failure if failure.args else error
                continue
            unused = columns.unused(dependence, self.draws)
            if builder.shared:
                self._require_repeatable()
                self._require_effects(unused)
            ledger = Ledger(self, dependence, settled, unused)
            if not len(dependence.fit.derived):
                ledger.matched = dict.fromkeys(ledger.keys(rows), np.zeros(0))
            return ledger
        raise failure

    def _require_repeatable(self) -> None:
        twice = [self.builder.program(self.rows[0]), self.builder.rebuilt(self.rows[0])]
        try:
            varying = VaryingEntries.of(twice)
        except Mismatch as mismatch:
            raise InputError(f"build gave two models for one scenario. {mismatch}") from None
        if len(varying.positions):
            raise InputError(
                f"build gave two models for one scenario: {varying.name(0)} differs. {_NEW_MODEL}"
            )

    def _require_effects(self, unused: list[str]) -> None:
        """What an event sets on a shared model in the first call looks as if it were always so."""
        for name in set(unused) & self.builder.read - set(self.known):
            if 1 < len(np.unique(self.draws[:, self.builder.names.index(name)])) <= _EVENT_LEVELS:
                raise InputError(
                    f"build returns the same model each time, and {name!r} has no effect on it, so "
                    f"one call's change may have stayed. {_NEW_MODEL}"
                )


def _known_inputs(dependence: Dependence, known: Collection[str], rows: Array) -> Array:
    """Which of the fit's inputs follow from the `known` values.

    Raises `InputError` if any other is in a row or a bound of the first stage alone.
    """
    varying, fit, names = dependence.varying, dependence.fit, dependence.builder.names
    revealed = np.array([name in known for name in names])
    settled = np.append(revealed, np.zeros(len(fit.derived), bool))
    if revealed.any() and len(fit.derived):
        settled[len(names) :] = _unmoved(dependence, revealed, rows)
    for entry in varying.first_stage_limits(dependence.first.values()):
        inputs, row = fit.weights[[entry]].indices, varying.targets[entry].row
        held = row >= 0 and varying.layout.rows[row].name in dependence.late_rows
        if not (settled[inputs].all() or held):
            causes = [names[k] for k in inputs if k < len(names) and not settled[k]]
            raise InputError(
                f"{varying.name(entry)} changes with the scenario, but "
                "it limits only first-stage variables, which are chosen before the scenario is "
                "known. If its values are there by then, list them in "
                f"known={causes[:6] or '[...]'}. Else make it the same in every scenario, or give "
                "the constraint a second-stage variable for the excess."
            )
    return settled


def _unmoved(dependence: Dependence, revealed: Array, rows: Array) -> Array:
    """Which derived entries stay as they are when only the values that are not known change.

    This is evidence, and each day's scenarios are held to it. It comes from two real days, and from
    the extremes of the known values, where a branch on them is likeliest.
    """
    builder, derived = dependence.builder, dependence.fit.derived
    unmoved, corners = np.ones(len(derived), bool), (rows.min(axis=0), rows.max(axis=0))
    for day, other in itertools.product((*rows[:2], *corners), (*corners, rows[-1])):
        with on_trial():
            pair = map(builder.program, (day, np.where(revealed, day, other)))
            own, crossed = (dependence.entries(program)[derived] for program in pair)
            unmoved &= np.isclose(crossed, own, 1e-9, 0)
        if not unmoved.any():
            break
    return unmoved


def to_check(table: Array, check: str, drawn: bool) -> Array:
    """The positions of the different rows that are to be built, in their order.

    Half of a sample is the rows that lie furthest out, where a branch is likeliest.
    """
    firsts = {row_key(values): place for place, values in reversed(list(enumerate(table)))}
    rows = np.array(sorted(firsts.values()), int)
    most = SHORT_TABLE if check == "auto" and not drawn else SAMPLE
    if check == "all" or len(rows) <= most:
        return rows
    spread = table.std(axis=0)
    reach = (abs(table[rows] - table.mean(axis=0)) / np.where(spread, spread, 1)).max(axis=1)
    outer, rest = np.split(rows[np.argsort(-reach, kind="stable")], [SAMPLE // 2])
    return np.sort([*outer, *np.random.default_rng(0).choice(rest, SAMPLE // 2, replace=False)])


@dataclass(eq=False)
class Ledger:
    """What a study learned, and the scenarios that were built and found to match it.

    Attributes:
        settled: Which of the fit's inputs follow from the known values.
        unused: The values that have no effect on the model.
        matched: Each such scenario's derived entries.
        recalled: The same from an earlier process. A true cost still has these built.
        recourse: That of the problem that was made of it.
        kept_in: The work directory that has all of this.
    """

    study: Study
    dependence: Dependence
    settled: Array
    unused: list[str]
    matched: dict[bytes, Array] = field(default_factory=dict)
    recalled: dict[bytes, Array] = field(default_factory=dict)
    recourse: Any = None
    kept_in: Path | None = None

    def problem(self) -> TwoStageProblem:
        """The problem that it describes."""
        study, dependence, builder = self.study, self.dependence, self.study.builder
        fit, varying, names = dependence.fit, dependence.varying, builder.names
        if derived := list(map(varying.name, fit.derived)):
            _log.info("Each scenario is built, as these are not affine in it: %s", listed(derived))
        inputs = [*names, *distinct([f"{e}:entry" if e in names else e for e in derived])]
        used = np.unique(fit.weights.indices) if derived or study.known else np.arange(len(names))
        outputs, weights = tuple(inputs[column] for column in used), fit.weights[:, used]
        derivation = Derivation(
            *(names, functools.partial(self.inputs, used), self),
            outputs if study.known else None,
            unused=frozenset(self.unused),
            schema=builder.schema,
        )
        program, entries = varying.program(study.name)
        try:
            problem = split_stages(
                program,
                np.fromiter(dependence.first.values(), int),
                _affine_terms(entries, outputs, weights, fit.offsets),
                study.source,
                derivation=derivation,
                known=study.known or None,
                settled=set(itertools.compress(inputs, self.settled)),
                **study.periods,
            )
        except NonlinearRecourse:  # A term of first-stage variables has turned out to be random.
            if isinstance(builder, FirstStages):
                raise
            return study.nonlinear.learn().problem()
        problem = builder.with_recourse(problem) if isinstance(builder, FirstStages) else problem
        self.recourse = problem.recourse
        return problem

    def inputs(self, used: Array, table: Array) -> Array:
        """Those `used` of the values, followed by the entries that only a build can give."""
        if len(self.dependence.fit.derived):
            found = ChainMap(self.matched, self.recalled)
            while not all(there := [key in found for key in self.keys(table)]):
                self._compare(table[np.logical_not(there)])
            table = np.hstack([table, [found[key] for key in self.keys(table)]])
        return table[:, used]

    def check(self, table: Array, drawn: bool) -> int:
        self._compare(table[to_check(table, self.study.check, drawn)])
        return sum(key in self.matched for key in self.keys(table))

    def widened(self, problem: Any, table: Array | None) -> TwoStageProblem | None:
        study = self.study
        if problem.recourse is not self.recourse or problem.derivation.today:
            return None
        if table is None and not study.few:
            return None
        if isinstance(study.source, Discrete):  # It may have been extended.
            study = replace(study, source=Discrete(problem.distribution.support().given))
        rows = study.rows if table is None else np.vstack([study.rows, table])
        study = replace(study, rows=rows, few=study.few and table is not None)
        return study.learn().problem()

    def unkept(self, folder: Path) -> Analysis | None:
        """What `keep` is to store in `folder`, unless it is there already."""
        study, found = self.study, ChainMap(self.matched, self.recalled)
        if folder == self.kept_in or isinstance(study.builder, FirstStages):
            return None
        _, *parts = vars(self.dependence).values()
        width, self.kept_in = len(self.dependence.fit.derived), folder
        seen = [key for key in dict.fromkeys(self.keys(study.draws)) if key in found or not width]
        return Analysis(
            *(study.key, tuple(parts), self.settled, self.unused, frozenset(study.builder.read)),
            np.array([list(key) for key in seen], np.uint8),
            np.array([found.get(key, ()) for key in seen], float),
        )

    def keys(self, table: Array) -> list[bytes]:
        """One for each row. Rows share it if they differ only in values that `build` never read."""
        builder = self.dependence.builder
        counted = np.array([name in builder.read for name in builder.names])
        counted[self.dependence.fit.used] = True
        return list(map(row_key, table * counted))

    def _compare(self, table: Array) -> None:
        builder, wrong = self.dependence.builder, list[tuple[Array, Mismatch]]()
        while not wrong:  # A build may read a further value, and so tell more rows apart.
            keyed = zip(self.keys(table), table, strict=True)
            if not (rows := {key: row for key, row in keyed if key not in self.matched}):
                return
            for values, program in zip(
                rows.values(), builder.programs([*rows.values()]), strict=True
            ):
                try:
                    derived, key = (
                        self.dependence.derived(values, program),
                        self.keys(values[None])[0],
                    )
                    if not np.array_equal(self.recalled.get(key, derived), derived):
                        raise Mismatch("A model differs from the one that the `workdir` records.")
                    self.matched[key] = derived
                except Mismatch as mismatch:
                    wrong.append((values, mismatch))
        raise Misfit(
            f"{wrong[0][1]} build treats the scenario {builder.describe(wrong[0][0])} unlike "
            "those that from_builder tried. Give from_builder a table that holds such "
            "scenarios, and fit again if there is a surrogate.",
            np.array([values for values, _ in wrong]),
        )


def _affine_terms(
    entries: Sequence[Randomness], inputs: Sequence[str], weights: Sparse, offsets: Array
) -> list[Randomness]:
    """The terms of `entries = offsets + weights @ inputs`, in the order of the inputs."""
    shifts = np.zeros(weights.nnz)
    shifts[weights.indptr[:-1]] = offsets
    terms = list(zip(weights.indices, entry_rows(weights), weights.data, shifts, strict=True))
    # An input that sets nothing still has its place in a scenario.
    terms += [(k, 0, 0.0, 0.0) for k in np.setdiff1d(range(len(inputs)), weights.indices)]
    return [
        replace(entries[entry], name=inputs[value], scale=float(scale), offset=float(shift))
        for value, entry, scale, shift in sorted(terms)
    ]
