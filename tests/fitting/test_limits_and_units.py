import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.fitting import schedule
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model import packing
from neur2sp_jax.learning.sweep.leaderboard import read_leaderboard
from tests.fitting.shops import fit, shop

DEMAND = [[60], [100], [150]]


def test_a_spent_limit_ends_training_and_becomes_a_setting(tmp_path):
    fit(shop(DEMAND), tmp_path, epochs=100_000, time_limit=0)
    assert read_leaderboard(tmp_path / "fast/icnn/sweep")[0].epochs == 1
    with pytest.raises(n2.InputError, match="time_limit was 0"):
        fit(shop(DEMAND), tmp_path, epochs=100_000)


def test_a_limit_too_short_for_any_label_is_named_and_can_be_raised(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "_GRACE_SECONDS", 0.0)
    with pytest.raises(n2.InputError, match=r"`time_limit` is 0 s, too little"):
        fit(shop(DEMAND), tmp_path, time_limit=0)
    assert fit(shop(DEMAND), tmp_path).info["recourse_solves"] == 300


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("quantity", "cost"), [(1e-12, 1e-15), (1e8, 1e-7), (1e-3, 1e12)])
def test_training_sees_the_same_data_in_any_units(quantity, cost, robust):
    def packed(quantity, cost):
        x, values, slopes = np.random.default_rng(0).random((3, 40, 2))
        inputs = quantity * x, quantity * values, np.arange(41)
        masks = np.zeros(40, bool), np.arange(40) < 5
        slopes = cost / quantity * slopes
        examples = Examples(*inputs, cost * x.sum(axis=1), *masks, slopes, slopes)
        return packing.pack(examples, packing.fit_scaling(examples, robust))

    for scaled, plain in zip(packed(quantity, cost), packed(1.0, 1.0), strict=True):
        assert np.allclose(scaled, plain, atol=1e-5)
