"""Calls a user's model-building function: once for each scenario, and in parallel if it is slow."""

import contextlib
import hashlib
import logging
import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.machine import local_executor
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax.readers.libraries.reading import read_model
from neur2sp_jax.readers.staging.linear_program import Program
from neur2sp_jax.tables.names import NameMatcher
from neur2sp_jax.tables.schema import PLAIN, Schema

_PARALLEL_SECONDS = 4.0  # Builds that take less in all are not worth starting processes for.
_CHUNK_SECONDS = 1.0  # A worker is sent about so much work at a time.
_KEPT_BYTES = 128 << 20  # Of the parts in which remembered models differ from the first.
_PROGRAM_BYTES = 2000


@dataclass(frozen=True)
class Building:
    """How models are built within a `building` block.

    Attributes:
        workers: A number of processes. Anything else means every core of this machine.
        workdir: As for `from_builder`, or a function that gives it for a problem's name.
    """

    workers: Any = None
    workdir: Any = None


SETTINGS = ContextVar("building", default=Building())  # noqa: B039 (It is frozen.)


@contextlib.contextmanager
def building(**changes: Any) -> Iterator[None]:
    """Settings that reach `from_builder` through a user's own function, and later builds too."""
    token = SETTINGS.set(replace(SETTINGS.get(), **changes))
    try:
        yield
    finally:
        SETTINGS.reset(token)


class Lacking(InputError):
    """`build` asked for the value `key`, which its scenario lacks."""

    key = ""


@dataclass(eq=False)
class Builder:
    """`build`, the names of the values that it takes, and which of them it gets as `int`.

    Attributes:
        first_stage: As the user named it, which decides how logical terms may be written.
        read, missed: The values that `build` has looked up, with and without success.
        shared: Whether it has returned one object twice.
        library: The package of its models.
        schema: Which values it gets as words, dates or truth values.
    """

    build: Callable[[dict[str, Any]], Any]
    names: tuple[str, ...]
    integer: Array
    first_stage: Sequence[str] = ()
    read: set[str] = field(default_factory=set)
    missed: set[str] = field(default_factory=set)
    shared: bool = False
    library: str = ""
    schema: Schema = PLAIN
    _kept: dict[bytes, Program] = field(default_factory=dict)
    _kept_bytes: int = 0
    _last: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the models. `build` may be a closure, or live in a script."""
        import cloudpickle

        light = {"_kept": {}, "_kept_bytes": 0, "_last": None}
        return vars(self) | light | {"build": cloudpickle.dumps(self.build)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, build=pickle.loads(fields["build"]))  # A part of this pickle.

    @property
    def coded(self) -> Array:
        """Which values are words or dates. No entry is affine in their numbers."""
        return np.isin(self.names, list(self.schema.codings))

    def scenario(self, values: Array) -> dict[str, Any]:
        """What `build` is given."""
        items = zip(self.names, values.tolist(), self.integer.tolist(), strict=True)
        return self.schema.shown(
            {k: int(v) if plain and v % 1 == 0 else v for k, v, plain in items}
        )

    def describe(self, values: Array) -> str:
        """A scenario, for a message."""
        pairs = zip(self.names, values.tolist(), strict=True)
        return listed(f"{name}={self.schema.said(name, value)}" for name, value in pairs)

    def program(self, values: Array) -> Program:
        """One scenario's model."""
        return self._kept.get(row_key(values)) or self._remembered(values, self.rebuilt(values))

    def rebuilt(self, values: Array) -> Program:
        """One scenario's model, built whether or not it was before."""
        try:
            model = self.build(RecordingDict(self.scenario(values), self.read, self.missed))
        except Exception as error:
            if self.schema.truths:  # Some libraries do arithmetic with 1, but not with True.
                plain = replace(self, schema=replace(self.schema, truths=frozenset()))
                with contextlib.suppress(InputError):
                    program, self.schema = plain.rebuilt(values), plain.schema
                    return program
            message = f"build raised {error!r} for the scenario {self.describe(values)}."
            if not (isinstance(error, KeyError) and error.args):
                raise InputError(f"{message} It must take every scenario.") from error
            lacking = Lacking(
                f"{message} The distribution's values are {listed(self.names, 20)}. A column of "
                "text is only a label, unless it is listed in `known`."
            )
            lacking.key = str(error.args[0])
            raise lacking from error
        self.shared, self._last = self.shared or model is self._last, model
        self.library = type(model).__module__.partition(".")[0]
        return read_model(model, self.first_stage)

    def programs(self, table: Sequence[Array] | Array) -> Iterator[Program]:
        """Each row's model, behind a progress bar. The clock decides only where they are built."""
        new = [place for place, values in enumerate(table) if row_key(values) not in self._kept]
        waiting, spent, done = set(new), 0.0, 0
        elsewhere: Iterator[Program | None] | None = None
        with progress_bar("Building models", len(new)) as advance:
            for place, values in enumerate(table):
                if place not in waiting:
                    yield self.program(values)
                    continue
                if not elsewhere and done > 1 and spent / done * len(waiting) > _PARALLEL_SECONDS:
                    elsewhere = self._in_workers([table[k] for k in new[done:]], spent / done)
                started = time.monotonic()
                found = next(elsewhere, None) if elsewhere else None
                program = self._remembered(values, found) if found else self.program(values)
                spent, done = spent + time.monotonic() - started, done + 1
                waiting.remove(place)
                advance(1)
                yield program

    def _in_workers(self, rows: list[Array], seconds: float) -> Iterator[Program | None]:
        """The rows' models. Whatever does not come is built here, which also shows why."""
        import loky

        workers = SETTINGS.get().workers
        count = workers if isinstance(workers, int) else loky.cpu_count()
        if count < 2 or self.shared:
            return
        step = max(1, min(int(_CHUNK_SECONDS / seconds), len(rows) // (2 * count)))
        try:
            packed = pickle.dumps(self)
            chunks = [rows[start : start + step] for start in range(0, len(rows), step)]
            results = local_executor(count).map(_built, [packed] * len(chunks), chunks)
            for programs, read in results:
                self.read |= read
                yield from programs
        except Exception:  # Not every function can be sent to another process, or run there.
            return

    def _remembered(self, values: Array, program: Program) -> Program:
        program, size = program.deduplicated(next(iter(self._kept.values()), program))
        size += _PROGRAM_BYTES
        if self._kept_bytes + size <= _KEPT_BYTES:
            self._kept[row_key(values)], self._kept_bytes = program, self._kept_bytes + size
        return program


def row_key(values: Array) -> bytes:
    """A short stand-in for a scenario."""
    return hashlib.blake2b((values + 0.0).tobytes(), digest_size=16).digest()


@contextlib.contextmanager
def on_trial() -> Iterator[None]:
    """Build made-up scenarios, which `build` may reject. That ends the block, without a word."""
    pyomo = logging.getLogger("pyomo")  # It logs an exception before raising it.
    level = pyomo.level
    pyomo.setLevel(logging.CRITICAL)
    try:
        with contextlib.suppress(InputError):
            yield
    finally:
        pyomo.setLevel(level)


def _built(packed: bytes, rows: list[Array]) -> tuple[list[Program | None], set[str]]:
    builder = pickle.loads(packed)  # The parent process made these bytes.
    programs: list[Program | None] = [None] * len(rows)
    for place, values in enumerate(rows):
        with on_trial():
            programs[place] = builder.program(values)
    return programs, builder.read


class RecordingDict(dict[str, Any]):
    """Adds the keys that are found to `read`, and others to `missed`. A copy reads them all.

    As in any table, a title in another letter case will do for a name.
    """

    def __init__(self, values: Mapping[str, Any], read: set[str], missed: set[str]) -> None:
        super().__init__(values)
        self._read, self._missed = read, missed
        self._matcher: NameMatcher | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)

    def __getitem__(self, key: str) -> Any:
        self._note(key)
        return super().__getitem__(key)

    def __missing__(self, key: Any) -> Any:
        self._matcher = self._matcher or NameMatcher(list(super().keys()))
        index = self._matcher.find(str(key))
        if index is None:
            raise KeyError(key)
        return self[self._matcher.names[index]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def get(self, key: str, default: Any = None) -> Any:
        self._note(key)
        return super().get(key, default)

    def pop(self, key: str, *default: Any) -> Any:
        self._note(key)
        return super().pop(key, *default)

    def keys(self) -> Any:
        self._read.update(super().keys())
        return super().keys()

    def values(self) -> Any:
        self.keys()
        return super().values()

    def items(self) -> Any:
        self.keys()
        return super().items()

    def _note(self, key: Any) -> None:
        (self._read if key in self else self._missed).add(str(key))
