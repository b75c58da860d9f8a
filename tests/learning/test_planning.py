from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import Config, Training, Widths
from neur2sp_jax.learning.sweep import runtime
from neur2sp_jax.learning.sweep.planner import (
    Workload,
    divided,
    gigabytes,
    plan_groups,
    rungs,
    stacks,
)
from neur2sp_jax.learning.sweep.space import PAPER_SPACE, draw_configs, read_space

CONFIGS = dict(enumerate(draw_configs(PAPER_SPACE, 100, 0)))
CPU = Workload(4000, 50, 10, 10, 10**7)


def test_draws_are_seeded_and_cover_the_papers_space():
    many = draw_configs(PAPER_SPACE, 2000, 0)
    assert many[:100] == tuple(CONFIGS.values()) != draw_configs(PAPER_SPACE, 100, 1)
    assert {c.hidden for c in many} == {64, 128, 256, 512} and len({c.optimizer for c in many}) == 3
    assert sum(c.l1 == 0 for c in many) == pytest.approx(500, abs=60)


@pytest.mark.parametrize(
    "work", [CPU, replace(CPU, memory_gb=0.15), replace(CPU, platform="gpu", memory_gb=64)]
)
def test_plans_cover_each_member_once_within_memory(work):
    groups = plan_groups(CONFIGS, 20, work)
    assert sorted(member for group in groups for member in group.members) == list(CONFIGS)
    for group in groups:
        assert gigabytes(group, work) <= work.memory_gb
        for config in map(CONFIGS.get, group.members):
            assert config.batch_size == group.batch_size
            assert all(
                own <= shared for own, shared in zip(config.widths, group.widths, strict=True)
            )


def test_padding_is_traded_against_compilations():
    short, long = (len(plan_groups(CONFIGS, epochs, CPU)) for epochs in (1, 2000))
    assert short < long
    with pytest.raises(n2.InputError, match="`memory_gb="):
        plan_groups(CONFIGS, 1, replace(CPU, memory_gb=0.001))


def test_an_accelerator_splits_members_by_batch_size_and_never_by_optimiser():
    gpu = replace(CPU, platform="gpu", memory_gb=64)
    groups = plan_groups(CONFIGS, 3, gpu)
    assert sorted(g.batch_size for g in groups) == sorted({c.batch_size for c in CONFIGS.values()})
    adams = {index: replace(config, optimizer="adam") for index, config in CONFIGS.items()}
    assert plan_groups(adams, 2000, gpu) == plan_groups(CONFIGS, 2000, gpu)


def test_a_stack_is_split_only_as_far_as_the_memory_asks():
    gpu, alike = replace(CPU, platform="gpu", memory_gb=64), dict.fromkeys(range(7), Config())
    (group,) = plan_groups(alike, 20, gpu)
    for devices, sizes in [(1, [3, 3, 1]), (2, [6, 1])]:
        room = gigabytes(replace(group, members=(0, 1, 2)), gpu)
        groups = plan_groups(alike, 20, replace(gpu, memory_gb=room, devices=devices))
        assert [len(group.members) for group in groups] == sizes


def programs(groups):
    return {(group.family, group.widths) for group in groups}


@pytest.mark.parametrize("seed", range(5))
def test_later_rungs_reuse_programs_and_every_member_trains_once_in_one_that_holds_it(seed):
    space = PAPER_SPACE | {"depth": [1, 2], "embed1": {"uniform": [40, 500]}}
    configs, earlier = dict(enumerate(draw_configs(space, 100, seed))), []
    for count in (100, 34, 12, 1):
        rung = dict(list(configs.items())[:count])
        groups = plan_groups(rung, 3, CPU, earlier)
        queue = stacks(groups, CPU)
        assert sorted(stack.members for stack in queue) == [(index,) for index in rung]
        for stack in queue:
            config = configs[stack.members[0]]
            assert (stack.batch_size, stack.depth) == (config.batch_size, config.depth)
            assert Widths.holding([config.widths, stack.widths]) == stack.widths
        assert programs(queue[: len(programs(groups))]) == programs(groups)
        assert not earlier or len(programs(groups) - programs(earlier)) <= 3
        earlier += groups
    assert len(programs(earlier)) < 30


@pytest.mark.parametrize(  # A decision's and a scenario's sizes in the paper's problems.
    "sizes", [(10, 10), (25, 25), (50, 50), (5, 25), (15, 45), (10, 50), (2, 2)]
)
@pytest.mark.parametrize("favoured", [None, 16, 128])
def test_one_gpu_has_four_groups_and_twelve_programs_whoever_survives(sizes, favoured):
    gpu = Workload(4000, 50.5, *sizes, 10**8, "gpu", memory_gb=0.8 * 0.75 * 80)
    for seed in range(5):
        drawn = np.random.default_rng(seed).permutation(100).tolist()
        order = sorted(drawn, key=lambda index: CONFIGS[index].batch_size != favoured)
        earlier, start = [], 0
        for count, end in rungs(100, Training()):
            groups = plan_groups({i: CONFIGS[i] for i in order[:count]}, end - start, gpu, earlier)
            assert len(groups) <= 4
            assert sorted(i for group in groups for i in group.members) == sorted(order[:count])
            for group in groups:
                own = [CONFIGS[index].widths for index in group.members]
                assert Widths.holding([*own, group.widths]) == group.widths
                assert len(own) <= group.slots and gigabytes(group, gpu) <= gpu.memory_gb
            earlier, start = earlier + groups, end
        assert len({(group.family, group.widths, group.slots) for group in earlier}) <= 12


def test_a_later_rung_compiles_again_only_if_that_pays():
    gpu = replace(CPU, platform="gpu", memory_gb=64)
    earlier = plan_groups(CONFIGS, 5, gpu)
    (brief,), (long,) = (plan_groups({0: CONFIGS[0]}, n, gpu, earlier) for n in (2, 2000))
    assert brief.slots > 20 and (long.slots, long.widths) == (1, CONFIGS[0].widths)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 16, 100, 130])
def test_tasks_get_whole_groups_unless_one_would_be_idle(count):
    parts = divided(CONFIGS, count)
    assert sorted(index for part in parts for index in part) == list(CONFIGS)
    assert len(parts) == min(count, 100) and all(parts)
    assert sum(len({CONFIGS[i].batch_size for i in part}) for part in parts) == max(len(parts), 4)


def test_small_members_lone_members_and_several_devices_are_stacked():
    for configs, work in [
        (dict(enumerate([Config()] * 4)), replace(CPU, mean_set_size=1)),
        ({0: CONFIGS[0]}, CPU),
        (CONFIGS, replace(CPU, devices=4)),
        (CONFIGS, replace(CPU, platform="gpu")),
    ]:
        groups = plan_groups(configs, 10, work)
        assert all(group.stacked for group in groups) and set(stacks(groups, work)) == set(groups)
        assert runtime.threads(groups, work) == 1 or work.platform == "gpu"


def test_threads_keep_within_the_cores_and_the_memory(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 5)
    queue = stacks(plan_groups(CONFIGS, 3, CPU), CPU)
    largest = max(gigabytes(stack, CPU) for stack in queue)
    assert runtime.threads(queue, CPU) == 5 and runtime.threads(queue[:2], CPU) == 2
    assert runtime.threads(queue, replace(CPU, memory_gb=1.1 * largest)) == 1
    gpu = replace(CPU, platform="gpu", memory_gb=64)
    assert runtime.threads(plan_groups(CONFIGS, 3, gpu), gpu) == 4


@pytest.mark.parametrize("members", [1, 2, 9, 100])
@pytest.mark.parametrize("epochs", [1, 4, 50, 2000])
def test_rungs_start_with_all_members_and_end_at_the_last_epoch(members, epochs):
    schedule = rungs(members, Training(epochs=epochs))
    assert (schedule[0].members, schedule[-1].epoch) == (members, epochs)
    assert sorted(schedule, reverse=True) == schedule
    assert rungs(members, Training(epochs=epochs, halving=False)) == [(members, epochs)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"width": 3}', "not a hyperparameter"),
        ('{"l1": {"log_uniform": [0, 1]}}', "above 0"),
        ('{"hidden": [1.5]}', "integer"),
        ('{"hidden": {"uniform": [1, 1e999]}}', "finite"),
        ('{"hidden": {"uniform": [1, NaN]}}', "finite"),
        ("{", "JSON"),
    ],
)
def test_bad_spaces(tmp_path, content, message):
    (tmp_path / "space.json").write_text(content)
    with pytest.raises(n2.InputError, match=message):
        read_space(tmp_path / "space.json")
