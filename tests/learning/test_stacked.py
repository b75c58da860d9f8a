"""The sweep as an accelerator runs it, checked on a CPU."""

import functools
import re
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest

from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.learning.model import noise, packing
from neur2sp_jax.learning.sweep import epoch, group
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import shortage_examples
from tests.learning import sweep_job
from tests.learning.sweep_job import CONFIGS, SHORT, assert_close, weights

TRAINING = sweep_job.STACKED
sweep = functools.partial(sweep_job.sweep, training=TRAINING)


class Called(Exception):
    pass


def lowered_for_cuda(training, examples):
    """The first call of a sweep as StableHLO, and which function it went to."""

    def stop(name, *arguments):
        raise Called(name, arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Called) as call:
        for name in ("train_group_epoch", "train_group_autotuned"):
            patch.setattr(group, name, functools.partial(stop, name))
        run_sweep(examples, CONFIGS, training)
    name, arguments = call.value.args
    exported = jax.export.export(getattr(epoch, name), platforms=["cuda"])(*arguments)
    return exported.mlir_module(), name, len(jax.tree.leaves(arguments[1]))


def with_subgradients():
    examples = shortage_examples(most=1)
    slopes = np.ones_like(examples.decisions), np.ones_like(examples.scenarios)
    return replace(examples, decision_slopes=slopes[0], scenario_slopes=slopes[1])


@pytest.mark.parametrize(
    ("changes", "examples"),
    [({}, shortage_examples), ({"pooling": "scenario", "quota": 2}, with_subgradients)],
    ids=["paper", "fast"],
)
def test_the_program_for_cuda_shuffles_donates_and_never_scatters(changes, examples):
    text, name, leaves = lowered_for_cuda(replace(TRAINING, **changes), examples())
    assert name == "train_group_epoch" and "stablehlo.sort" in text
    assert "scatter" not in text and "callback" not in text
    assert len(re.findall("tf.aliasing_output|jax.buffer_donor", text)) >= leaves
    products = re.findall("stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


def test_a_cpu_keeps_its_scatter_and_the_flags_reach_the_compiler():
    quick = replace(SHORT, deterministic=False, full_precision=False)
    text, name, _ = lowered_for_cuda(quick, shortage_examples())
    assert "stablehlo.scatter" in text and "stablehlo.sort" not in text
    assert name == "train_group_autotuned" and "HIGHEST" not in text


def test_rungs_share_one_program_and_only_validations_reach_the_host(monkeypatch):
    calls, fetches, train = [], [], group.train_group_epoch

    def counted(program, states, *rest):
        shapes = str(jax.tree.map(np.shape, (states, rest)))
        calls.append(((program, shapes), rest[-1].end, states.key))
        return train(program, states, *rest)

    def advance(run, *schedule, advance=group.GroupRun.advance):
        with mock.patch("jax.device_get", wraps=jax.device_get) as fetch:
            advance(run, *schedule)
        fetches.extend(len(jax.tree.leaves(call.args)) for call in fetch.call_args_list)

    monkeypatch.setattr(group, "train_group_epoch", counted)
    monkeypatch.setattr(group.GroupRun, "advance", advance)
    entries = sweep().entries
    programs, ends, keys = zip(*calls, strict=True)
    assert [entry.epochs for entry in entries] == [25, 5, 5] and len(set(programs)) == 1
    assert list(ends) == [point[0] for point in entries[0].curve] == [5, 10, 20, 25]
    assert fetches == [1] * 4 and all(key.is_deleted() for key in keys)

    paced = sweep(deadline=Deadline.after(1e6)).entries
    assert len(calls) == 4 + 25 and fetches == [1] * 8 and paced == entries


def test_a_stacked_member_matches_itself_alone_on_the_cpus_own_path(monkeypatch):
    def shuffled(batches, seed, number):
        return epoch.shuffled_on_device(batches, noise.mix(np.full((), seed, np.uint32), number))

    together = sweep(training=replace(SHORT, stacked=True))
    monkeypatch.setattr(packing, "shuffled", shuffled)
    for index in (0, 2):
        assert_close(together, sweep(configs={index: CONFIGS[index]}, training=SHORT), [index])
    assert_close(together, sweep(training=SHORT))


def test_a_stopped_sweep_ends_with_the_same_weights_or_goes_on_unstacked(tmp_path):
    uninterrupted = sweep()
    for calls in (1, 2):
        sweep_job.interrupted(tmp_path / "same", calls, training=TRAINING)
    resumed = sweep(tmp_path / "same")
    assert resumed.entries == uninterrupted.entries
    assert all(np.array_equal(weights(resumed, i), weights(uninterrupted, i)) for i in CONFIGS)

    sweep_job.interrupted(tmp_path / "other", 2, training=TRAINING)
    winner = sweep(tmp_path / "other", training=replace(TRAINING, stacked=False)).entries[0]
    assert winner.curve[:2] == uninterrupted.entries[0].curve[:2] and winner.epochs == 25


@pytest.mark.parametrize("most", [1, 12])
def test_the_devices_shuffle_permutes_each_stratum_anew(most):
    batches = packing.make_batches(shortage_examples(most=most), 20, validation=False)
    shuffle, steps = jax.jit(epoch.shuffled_on_device), batches.steps
    tables = np.array([shuffle(batches, np.uint32(key)).table for key in range(200)])
    assert (np.sort(tables[:, :steps], axis=1) == np.sort(batches.table[:steps], axis=0)).all()
    assert (tables[:, steps:] == batches.table[steps:]).all()
    places = (tables == batches.table[0]).argmax(axis=1)
    assert np.bincount(places.ravel()) == pytest.approx(places.size / steps, rel=0.2)
    assert np.mean(places[:, 0] == places[:, 1]) < 2 / steps
