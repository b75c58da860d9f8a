"""The tables of the 100-configuration search."""

import pytest

from experiments.training_summary import padding, search, search_baseline, search_profile
from neur2sp_jax.tables.output import write_csv

HEADER = "problem samples epochs code seconds train_seconds peak_gb programs validation_mae"


def write_runs(folder, other_data):
    rows = [
        ["p", 1000, 100, "current", 20, 18, 0.9, 8, 0.75, "labels", "[100, 10]", 1],
        ["p", 1000, 100, "old", 60, 58, 2.0, 50, 0.75, other_data, "[100, 10]", 1],
        ["p", 1000, 100, "current", 25, 23, 0.9, 8, 0.75, "labels", "[100, 10]", 2],
    ]
    write_csv(folder / "search.csv", [*HEADER.split(), "data", "member_epochs", "run"], rows)


def test_the_gain_over_pytorch_is_split_into_halving_and_the_rest(tmp_path):
    write_runs(tmp_path, "labels")
    times = [line[3:5] for line in search(tmp_path)[1:]]
    assert times == [["current", "20"], ["old", "60"], ["current", "25"]]
    assert search_baseline(tmp_path)[1:] == []
    header = ["problem", "samples", "epoch_seconds"]
    write_csv(tmp_path / "search_torch.csv", header, [["p", 1000, "[1.0, 5.0]"]])
    assert search_baseline(tmp_path)[1:] == [["p", "600", "150", "20", "30.0x", "4.0x", "7.5x"]]


def test_padding_is_the_share_of_psi1s_weights_that_no_member_uses():
    configs = [{"embed1": 10, "embed2": 3}, {"embed1": 5, "embed2": 3}, {"embed1": 1, "embed2": 1}]
    groups = [{"members": [0, 1], "widths": [64, 10, 3, 8]}, {"members": [2], "widths": [1] * 4}]
    assert padding(groups, configs, scenario_size=2) == pytest.approx(25 / 103)


def test_compiling_takes_what_cached_programs_save(tmp_path):
    header = "problem code run groups padding programs seconds cached_seconds"
    write_csv(tmp_path / "search.csv", header.split(), [["p", "current", 1, 20, 0.5, 8, 80, 60]])
    assert search_profile(tmp_path)[1] == ["p", "current", "20", "50%", "8", "60", "25%"]


def test_runs_on_different_labels_are_not_set_side_by_side(tmp_path):
    write_runs(tmp_path, "others")
    with pytest.raises(SystemExit, match="different labels"):
        search(tmp_path)
