"""Which configurations each task of a job array trains."""

import shutil

import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.storage import pin_settings
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.labels.labelling import Share
from neur2sp_jax.fitting.recipes import make_recipe


@pytest.fixture
def job(tmp_path):
    recipe = make_recipe("paper", stacked=True)
    with open_job(n2.load_problem("invp_b_e"), recipe, tmp_path, workers=1) as opened:
        yield opened


def planned(job, count):
    return [training.plan(job, Share(index, count))["groups"] for index in range(count)]


def members(groups):
    return sorted(index for group in groups for index in group["members"])


def test_each_of_four_tasks_has_one_whole_group(job):
    (alone,) = planned(job, 1)
    assert [group for (group,) in planned(job, 4)] == alone


def test_an_array_that_a_release_began_keeps_every_nth_configuration(job):
    folder, today = job.head / "sweep" / "shard-1-of-4", planned(job, 4)
    pin_settings(folder / "settings.json", "sweep", 2, {f"c{i:03d}": {} for i in range(1, 100, 4)})
    assert list(map(members, planned(job, 4))) == [list(range(i, 100, 4)) for i in range(4)]
    shutil.rmtree(folder)
    pin_settings(folder / "settings.json", "sweep", 2, {f"c{i:03d}": {} for i in members(today[1])})
    assert planned(job, 4) == today
