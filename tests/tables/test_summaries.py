import itertools

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.tables.summaries import find_summary

LOADS = np.array([[412, 31], [655, 78], [380, 12], [901, 44], [523, 65], [777, 29.0]])
NAMES = ["north", "south"]


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def load(values, labels=None, **columns):
        names = [*NAMES, *(f"v{i}" for i in range(30))][: np.shape(values)[1]]
        frame = pd.DataFrame(values, labels, names).assign(**columns)
        if request.param == "frame":
            return n2.load_scenarios(frame, names)
        frame.to_csv(tmp_path / "t.csv", index=labels is not None)
        return n2.load_scenarios(tmp_path / "t.csv", names)

    return load


def with_row(line, label, place, rows=LOADS):
    labels = [f"week {i}" for i in range(len(rows))]
    labels.insert(place, label)
    return np.insert(rows, place, line, 0), None if label is None else labels


@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
@pytest.mark.parametrize(("label", "place"), [("Kokku", 0), ("Σύνολο", 3), ("", 6), (None, 2)])
def test_a_sum_is_refused_wherever_it_stands(read, label, place, scale):
    with pytest.raises(n2.InputError, match=r"row \d: .* is a summary \(the sum"):
        read(*with_row(scale * LOADS.sum(0), label, place, scale * LOADS))


@pytest.mark.parametrize(
    ("line", "label"),
    [
        (LOADS.mean(0).round(1), "Moyenne"),
        (LOADS.max(0), "Max"),
        (np.median(LOADS, axis=0), "median of weeks"),
        (LOADS[:3].sum(0), "March"),
        ([1, 2], "TOTALE:"),
    ],
)
def test_a_row_that_its_label_gives_away_is_refused(read, line, label):
    with pytest.raises(n2.InputError, match="is a summary"):
        read(*with_row(line, label, 3))


@pytest.mark.parametrize(
    "table",
    [
        with_row(LOADS.mean(0), "Keskiarvo", 0),
        with_row(LOADS.mean(0), None, 4),
        with_row(LOADS.mean(0).round(2), None, 6),
        with_row(LOADS.min(0), "Pienin", 6),
        ([[10], [20], [30], [40], [25]], None),
    ],
)
def test_a_likely_mean_is_kept_with_a_warning(read, table, caplog):
    assert read(*table).values == pytest.approx(np.array(table[0]))
    assert "may be a summary" in caplog.text


def test_a_regular_label_saves_a_sum_from_refusal(read, caplog):
    assert len(read(*with_row(LOADS.sum(0), "week 9", 6))) == 7
    assert "'week 9' may be a summary" in caplog.text


def test_a_sum_is_found_beside_a_mean(read):
    for lines in itertools.permutations([LOADS.sum(0), LOADS.mean(0)]):
        with pytest.raises(n2.InputError, match="the sum"):
            read(np.vstack([LOADS, *lines]))


@pytest.mark.parametrize(
    "table",
    [
        (np.linspace(70, 130, 21)[:, None], None),
        ([[10], [20], [30]], None),
        ([[25, 10], [75, 30], [50, 20]], None),
        ([[3], [1], [5], [2], [4]], None),
        (list(itertools.product(range(-2, 3), repeat=2)), None),
        (list(itertools.product((0, 1), repeat=4)), None),
        (np.vstack([np.eye(5), np.ones(5), np.zeros(5)]), None),
        ([[5, 5]] * 4, None),
        ([[3, 3.6, 24], [2.5, 3, 20], [2, 2.4, 16]], ["good", "average", "bad"]),
        ([[1, 2], [4, 7], [9, 8]], ["min", "likely", "max"]),
        ([[1, 2], [4, 7], [9, 8]], ["calm", "gusts", "total outage"]),
    ],
)
def test_honest_scenarios_are_read_in_silence(read, table, caplog):
    assert read(*table).values.tolist() == np.array(table[0]).tolist()
    assert not caplog.text


def test_a_probability_makes_any_row_a_scenario(read):
    assert len(read(*with_row(LOADS.sum(0), "all at once", 6), prob=[0.15] * 6 + [0.1])) == 7


def test_a_remark_may_say_total(read):
    assert len(read(LOADS[:3], cloud=["none", "partial", "total"])) == 3


def test_random_tables_are_never_refused_and_their_sums_always_noticed():
    rng, warned = np.random.default_rng(0), 0
    for rows, columns, top in itertools.product((4, 9, 60), (1, 2, 12), (2, 6, 90, 10**6)):
        for _ in range(4):
            values = rng.integers(0, top, (rows, columns)) * 25.0
            found = find_summary(values, [])
            assert found is None or not found.sure
            warned += found is not None
        values = np.insert(values + 25, rng.integers(rows), (values + 25).sum(0), 0)
        assert find_summary(values, []).row == values[:, 0].argmax()
    assert warned <= 3
