"""Learns how a built model depends on its scenario, and holds later scenarios to that."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.errors import InputError
from neur2sp_jax.formats.linear_program import Program
from neur2sp_jax.frontends.affine import SPARE, AffineMap, fit_entries
from neur2sp_jax.frontends.builds import Builder, on_trial
from neur2sp_jax.frontends.differences import Differences
from neur2sp_jax.frontends.layout import Mismatch
from neur2sp_jax.frontends.probes import LEVELS, Probes, extremes
from neur2sp_jax.naming import find_columns

CHECKS = 6
"""What was learned is always checked on this many real scenarios."""

CHECK_SECONDS = 1.5
"""More are checked for this long. They change the result only by showing it to be wrong."""


@dataclass(frozen=True, eq=False)
class Dependence:
    """A builder's differing entries as a function of the scenario.

    Attributes:
        first: The first-stage columns.
        probes: Where `fit` was tested. With none, every scenario is built.
    """

    builder: Builder
    differences: Differences
    first: list[int]
    fit: AffineMap
    probes: Probes | None
    _verified: set[bytes] = field(default_factory=set)

    def inputs(self, values: Array, program: Program) -> Array:
        """A built scenario's inputs. Raises `Mismatch` unless they give back its model."""
        entries = self.differences.values(program)
        inputs = self.fit.inputs(values, entries)
        if (wrong := self.fit.errors(inputs, entries)).any():
            name = self.differences.name(self.differences.positions[wrong.argmax()])
            raise Mismatch(f"The entry {name} is unexpectedly {entries[wrong.argmax()]:g}.")
        return inputs

    def derive(self, table: Array) -> Array:
        """The inputs of each scenario in `table`, by building its model."""
        rows, order = np.unique(table, axis=0, return_inverse=True)
        inputs = []
        for program, values in zip(self.builder.programs(rows), rows, strict=True):
            try:
                inputs.append(self.inputs(values, program))
            except Mismatch as mismatch:
                raise InputError(
                    f"{mismatch} build treats the scenario {self.builder.describe(values)} unlike "
                    "those that from_builder tried. Give from_builder a distribution in which "
                    "such scenarios are common, or a table that holds this one."
                ) from None
        return np.array(inputs)[order.ravel()]

    def checked(self, table: Array) -> Array:
        """`table` itself, once its scenarios beyond the probes are known to follow the fit."""
        covered = self.probes.cover(table) if self.probes else np.zeros(table.shape, bool)
        beyond = [row for row in table[~covered.all(axis=1)] if row.tobytes() not in self._verified]
        if beyond and not (len(beyond) > LEVELS and self._corners_fit(table, covered)):
            self.derive(np.array(beyond))
        self._verified.update(row.tobytes() for row in beyond)
        return table

    def misfits(self, table: Array) -> Iterator[Array]:
        """Those of the first scenarios in `table` that the fit gets wrong."""
        end = time.monotonic() + CHECK_SECONDS
        for count, values in enumerate(table):
            if count >= CHECKS and time.monotonic() > end:
                return
            try:
                self.inputs(values, self.builder.program(values))
            except Mismatch:
                yield values

    def _corners_fit(self, table: Array, covered: Array) -> bool:
        """Whether probes that span many new scenarios fit, which spares building each."""
        with on_trial():
            wider = Probes.spanning(table, invent=False)
            if (wider.cover(table) | covered).all():
                return len(self.derive(wider.values)) > 0
        return False


def learn(builder: Builder, first_stage: Sequence[str], draws: Array, checks: Array) -> Dependence:
    """Probe the range of `draws`, and check the result on the real scenarios `checks`.

    A builder may reject a probe, or put it in the first stage, where no real scenario would. Then
    plainer probes are tried, and at last real scenarios alone.
    """
    for invent in (True, False):
        with on_trial():
            probes = Probes.spanning(draws, invent=invent)
            return _learned(builder, first_stage, probes.values, probes, checks)
    return _learned(
        builder, first_stage, np.vstack([extremes(draws), checks[:LEVELS]]), None, checks
    )


def _learned(
    builder: Builder, first_stage: Sequence[str], table: Array, probes: Probes | None, checks: Array
) -> Dependence:
    programs: list[Program] = []
    while True:
        programs += builder.programs(table[len(programs) :])
        differences, first = _compared(programs, first_stage)
        entries = np.array([differences.values(program) for program in programs])
        fit = fit_entries(table, entries, builder.names if probes else None)
        dependence = Dependence(builder, differences, first, fit, probes)
        lacking = len(builder.names) + SPARE + 1 - len(table)
        if probes and lacking > 0 and _only_dense(dependence, probes, entries):
            more = list(probes.scattered(lacking))
        else:
            fitted = {row.tobytes() for row in table}
            more = [row for row in dependence.misfits(checks) if row.tobytes() not in fitted]
        if not more:
            return dependence
        table = np.vstack([table, *more])


def _compared(programs: list[Program], first_stage: Sequence[str]) -> tuple[Differences, list[int]]:
    differences = Differences.of(programs)
    first = find_columns(first_stage, list(differences.layout.columns))
    if not len(differences.positions):
        raise InputError(
            "build gave the same model for every scenario, so nothing is random. It must take "
            "its numbers from its argument."
        )
    if (position := differences.first_stage_entry(first)) is not None:
        raise InputError(
            f"{differences.name(position)} changes with the scenario, but it limits only "
            "first-stage variables, which are chosen before the scenario is known. Make it the "
            "same in every scenario, or give the constraint a second-stage variable for the excess."
        )
    return differences, first


def _only_dense(dependence: Dependence, probes: Probes, entries: Array) -> bool:
    """Whether the entries with no sparse fit look affine, so that more probes would fit them."""
    derived = dependence.fit.derived
    if not len(derived):
        return False
    with on_trial():
        mirrored = dependence.differences.values(dependence.builder.program(probes.mirrored()))
        gap = entries[0] + entries[1] - entries[len(probes.values) - 1] - mirrored
        return bool((abs(gap) <= 1e-9 * dependence.fit.sizes)[derived].all())
    return False
