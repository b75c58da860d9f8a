"""A table means the same whatever holds it: gaps, merges, indexes, truth values and partitions."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import neur2sp_jax as n2

NAMES = ["rain", "frost"]
FRAME = pd.DataFrame({"rain": [4.5, 0.0, 9.0, 2.0], "frost": [True, False, False, True]})


def read(source):
    return n2.load_scenarios(source, NAMES)


@pytest.mark.parametrize(
    "table",
    [
        pa.table({"rain": pa.array([1.5, None]).dictionary_encode(), "frost": [0, 1]}),
        pl.DataFrame({"rain": [1, 2], "frost": [True, None]}),
        {"rain": np.ma.array([1.5, 2], mask=[0, 1]), "frost": [0, 1]},
        [{"rain": np.ma.masked, "frost": 1}],
        np.ma.masked_less([[1.5, 0], [-99, 1]], 0),
        list(np.ma.masked_less([[1.5, 0], [-99, 1]], 0)),
    ],
)
def test_a_gap_is_never_a_number(table):
    with pytest.raises(n2.InputError, match=r"empty|masked"):
        read(table)


def test_other_holders_give_the_frame(tmp_path):
    FRAME.replace({True: "TRUE", False: "false"}).to_csv(tmp_path / "t.csv", sep=";", index=False)
    FRAME.assign(week=[2, 2, 10, 10]).to_parquet(tmp_path / "weeks", partition_cols=["week"])
    (tmp_path / "weeks" / "_SUCCESS").touch()
    turned = n2.ScenarioSet(FRAME.set_axis(list("abcd")).to_dict())
    for source in (tmp_path / "t.csv", tmp_path / "weeks", pl.from_pandas(FRAME).lazy(), turned):
        assert read(source).values.tolist() == FRAME.to_numpy(float).tolist()
    assert n2.load_scenarios(tmp_path / "weeks", [*NAMES, "week"]).values[:, 2].sum() == 24
    FRAME[["rain"]].to_parquet(tmp_path / "weeks" / "other.parquet")
    with pytest.raises(n2.InputError, match="other columns"):
        read(tmp_path / "weeks")


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(10, 2, -2), pd.period_range("2030Q3", periods=4, freq="Q"), None]
)
def test_parquet_keeps_a_frames_labels(index, tmp_path):
    frame = FRAME if index is None else FRAME.set_axis(index)
    frame.to_parquet(tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet").labels == read(frame).labels


def test_merged_cells_and_placeholder_results(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (["The spring"], NAMES, [3, 1], [None, 0], [7], ["=A5+1", 1]):
        book.active.append(row)
    for span in ("A1:D1", "A3:A4", "A5:B5"):
        book.active.merge_cells(span)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}

    def saved(stale):
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                text = text.replace("<v />", "<v>0</v>").replace("<v></v>", "<v>0</v>")
                archive.writestr(name, text if stale else text.replace('fullCalcOnLoad="1"', ""))
        return path

    assert read(saved(False)).values.tolist() == [[3, 1], [3, 0], [7, 7], [0, 1]]
    with pytest.raises(n2.InputError, match="formula has no saved result"):
        read(saved(True))
