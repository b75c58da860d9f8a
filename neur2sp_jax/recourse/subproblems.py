"""Spreads each pass over the scenarios' relaxations across the workers.

A pass takes milliseconds and gains from the last pass's bases. So local workers are threads that
keep their blocks (the solvers release the interpreter's lock), and Dask's keep what they are sent.
"""

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.problem import Recourse, ScenarioSet, Stage
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.relaxation import Planes
from neur2sp_jax.recourse.tangents import Block, Tangents
from neur2sp_jax.solvers import SolverOptions

_BLOCK_VALUES = 200_000  # Entries of all a block's scenarios: its arrays stay in the cache.
_SHARED_ENTRIES = 20_000  # A pass over fewer entries ends before another thread would start.
_BASIS_ENTRIES = 2_000_000  # Up to this, at about 100 bytes each, every scenario keeps its basis.
_LIGHT_ENTRIES = 20_000
_REMOTE_BLOCKS = 64

_thread = threading.local()


@dataclass(frozen=True, eq=False)
class _Share:
    """What a worker needs to make a block, and the key under which it keeps it."""

    key: str
    recourse: Recourse
    first: Stage
    scenarios: Array
    options: SolverOptions
    keep: bool

    def block(self) -> Block:
        return Block(self.recourse, self.first, self.scenarios, self.options, self.keep)


def for_warm_solves(options: SolverOptions, entries: int) -> SolverOptions:
    """Options for an LP that is solved again and again.

    `auto` takes HiGHS for a small one: a call costs half as much, and the call is most of the time.
    """
    light = options.solver == "auto" and entries <= _LIGHT_ENTRIES
    return replace(options, work_limit=None, solver="highs" if light else options.solver)


class Subproblems:
    """All scenarios' relaxations. Close it to end its threads."""

    def __init__(self, evaluator: Evaluator, scenarios: ScenarioSet) -> None:
        problem, workers, count = evaluator.problem, evaluator.workers, len(scenarios)
        entries = problem.recourse.matrix.nnz + sum(problem.recourse.matrix.shape)
        lanes = int(np.clip(count * entries // _SHARED_ENTRIES, 1, min(workers.count, count)))
        blocks = min(count, lanes * -(-count * entries // (lanes * _BLOCK_VALUES)))
        keep = count * entries <= _BASIS_ENTRIES
        options, token = for_warm_solves(evaluator.options, entries), uuid.uuid4().hex
        self._shares = [
            _Share(f"{token}-{index}", problem.recourse, problem.first, values, options, keep)
            for index, values in enumerate(np.array_split(scenarios.values, blocks))
        ]
        self._client = workers.client if lanes > 1 else None
        self._threads = [ThreadPoolExecutor(1) for _ in range(lanes - 1) if self._client is None]
        self._blocks: dict[str, Block] = {}

    def tangents(
        self, x: Array, near: Array | None, deadline: Deadline, easing: float = 0.0
    ) -> Tangents:
        """Every scenario's tangent at `x`, with duals from `near` if given."""
        question = methodcaller("tangents", x, near, deadline, easing)
        return Tangents.joined(self._ask([question] * len(self._shares)))

    def estimate(self, x: Array, prices: Array) -> Planes:
        """Every scenario's plane near `x` from `(S, rows)` known prices, without any solve."""
        parts = np.array_split(prices, len(self._shares))
        return Planes.joined(self._ask([methodcaller("estimate", x, part) for part in parts]))

    def close(self) -> None:
        """End the threads, without waiting for a solve that an interrupt left behind."""
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)

    def _ask(self, questions: list[Any]) -> list[Any]:
        if self._client is not None:
            return list(
                self._client.get_executor(pure=False).map(_answer_remotely, self._shares, questions)
            )
        lanes, jobs = len(self._threads) + 1, list(zip(self._shares, questions, strict=True))
        sent = {
            index: self._threads[index % lanes - 1].submit(self._answer, *job)
            for index, job in enumerate(jobs)
            if index % lanes
        }
        own = [self._answer(*job) for job in jobs[::lanes]]
        return [sent[i].result() if i % lanes else own[i // lanes] for i in range(len(jobs))]

    def _answer(self, share: _Share, question: Callable[[Block], Any]) -> Any:
        if share.key not in self._blocks:
            self._blocks[share.key] = share.block()
        return question(self._blocks[share.key])


def _answer_remotely(share: _Share, question: Callable[[Block], Any]) -> Any:
    blocks = _thread.__dict__.setdefault("blocks", {})
    blocks[share.key] = blocks.pop(share.key, None) or share.block()
    if len(blocks) > _REMOTE_BLOCKS:
        del blocks[next(iter(blocks))]
    return question(blocks[share.key])
