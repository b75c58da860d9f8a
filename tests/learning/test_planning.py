from dataclasses import replace

import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import Training
from neur2sp_jax.learning.halving import rungs
from neur2sp_jax.learning.planner import Workload, gigabytes, plan_groups
from neur2sp_jax.learning.space import PAPER_SPACE, draw_configs, read_space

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
            assert (config.optimizer, config.batch_size) == (group.optimizer, group.batch_size)
            assert all(
                own <= shared for own, shared in zip(config.widths, group.widths, strict=True)
            )


def test_padding_is_traded_against_compilations():
    short, long = (len(plan_groups(CONFIGS, epochs, CPU)) for epochs in (1, 2000))
    assert (
        12
        == len(plan_groups(CONFIGS, 20, replace(CPU, platform="gpu", memory_gb=64)))
        <= short
        < long
    )
    with pytest.raises(n2.InputError, match="--memory_gb"):
        plan_groups(CONFIGS, 1, replace(CPU, memory_gb=0.001))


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
        ("{", "JSON"),
    ],
)
def test_bad_spaces(tmp_path, content, message):
    (tmp_path / "space.json").write_text(content)
    with pytest.raises(n2.InputError, match=message):
        read_space(tmp_path / "space.json")
