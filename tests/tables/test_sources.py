"""One table gives the same scenarios, and the same refusals, whatever holds it."""

import contextlib
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import neur2sp_jax as n2
from neur2sp_jax.readers.loading import read_decision
from neur2sp_jax.tables import output
from neur2sp_jax.tables.output import check_table, write_table
from neur2sp_jax.tables.sources import workbook
from neur2sp_jax.tables.vectors import named_vector

NAMES = ["rain", "heat"]
VALUES = [[1.5, 30], [0, 12.25], [7, -4]]
WIDE = pd.DataFrame(
    {
        "Scenario": ["wet", "dry", "cold"],
        "HEAT": [30, 12.25, -4],
        "rain": [1.5, 0, 7],
        "Prob": [0.5, 0.25, 0.25],
    }
)
LONG = WIDE.melt(["Scenario", "Prob"], var_name="name")
SOURCES = {
    "frame": lambda frame, path: frame,
    "columns": lambda frame, path: frame.to_dict("list"),
    "records": lambda frame, path: frame.to_dict("records"),
    "csv": lambda frame, path: frame.to_csv(path, index=False) or path,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False) or path,
    "parquet": lambda frame, path: frame.to_parquet(path, index=False) or path,
}


@pytest.fixture(params=SOURCES)
def held(request, tmp_path):
    return lambda frame: SOURCES[request.param](frame, tmp_path / f"t.{request.param}")


def test_wide_long_and_turned_tables(held):
    turned = WIDE.set_index("Scenario").T.reset_index(names="name")
    foreign = LONG.rename(columns={"Scenario": "Fall", "name": "Größe", "value": "Betrag"})
    for frame in (
        WIDE,
        LONG,
        turned,
        turned[["wet", "name", "dry", "cold"]],
        foreign,
        WIDE.melt("Scenario"),
    ):
        scenarios = n2.load_scenarios(held(frame), NAMES)
        assert scenarios.values.tolist() == VALUES
        assert scenarios.probabilities.tolist() == [0.5, 0.25, 0.25]
        assert scenarios.subset(np.array([2, 0])).labels == ("cold", "wet")


@pytest.mark.parametrize("names", [NAMES, NAMES[:1]])
def test_a_long_table_is_understood_without_its_titles(names):
    rows = [(row[NAMES.index(name)], name, run) for run, row in enumerate(VALUES) for name in names]
    frame = pd.DataFrame(rows, columns=["määrä", "suure", "ajo"])
    for table in (frame, frame.iloc[:, ::-1]):
        assert n2.load_scenarios(table, names).values.tolist() == [v[: len(names)] for v in VALUES]


def test_ignored_columns_and_names(held):
    wider = WIDE.assign(Humidity=[3, 4, 5])
    for frame in (wider, wider.melt(["Scenario", "Prob"])):
        with pytest.raises(n2.InputError, match=r"'Humidity'.*`ignore`"):
            n2.load_scenarios(held(frame), NAMES)
        scenarios = n2.load_scenarios(held(frame), NAMES, ignore="humidity,prob,absent")
        assert scenarios.values.tolist() == VALUES
        assert scenarios.probabilities == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (WIDE.rename(columns={"rain": "rains"}), r"lacks the column 'rain' \(is it 'rains'"),
        (WIDE.assign(rain=[1, None, 2]), r"row \d, column rain: the cell is empty"),
        (WIDE.assign(rain=["1", "some", "2"]), "'some' is not a finite number"),
        (WIDE.assign(weight=1), "'weight', repeats"),
        (WIDE.assign(Prob=[1.5, -0.25, -0.25]), "negative"),
        (pd.DataFrame({"name": NAMES, "wet": "#REF!", "dry": 1}), "column wet: '#REF!' is not"),
        (LONG.iloc[1:], "the scenario 'wet' has no row for 'heat'"),
        (pd.concat([LONG, LONG.iloc[:1]], ignore_index=True), "twice in the scenario 'wet'"),
        (LONG.assign(Prob=[0.5, 0.25, 0.25, 0.25, 0.5, 0.25]), "'wet' has two probabilities"),
    ],
)
def test_refusals_are_the_same(held, frame, message):
    with pytest.raises(n2.InputError, match=message):
        n2.load_scenarios(held(frame), NAMES)


def test_an_index_labels_the_scenarios(tmp_path):
    frame = pd.DataFrame(VALUES, pd.date_range("2031-03-01", periods=3, name="Tag"), NAMES)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx")
    arrays = (frame.to_records(), pa.table(frame), frame.stack(), frame.T)
    for source in (frame, tmp_path / "t.parquet", tmp_path / "t.xlsx", *arrays):
        scenarios = n2.load_scenarios(source, NAMES)
        assert (scenarios.values.tolist(), scenarios.labels[1]) == (VALUES, "2031-03-02")


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [("heat rain", " "), ("heat,rain", "\t"), ("heat rain", ","), ("by hand\nheat;rain", ";")],
)
def test_numpy_headers(tmp_path, header, delimiter):
    np.savetxt(tmp_path / "t", np.fliplr(VALUES), header=header, delimiter=delimiter, footer="end")
    assert n2.load_scenarios(tmp_path / "t", NAMES).values.tolist() == VALUES


def test_pandas_titles_that_only_count(tmp_path):
    for save, path in (("to_csv", tmp_path / "t.csv"), ("to_excel", tmp_path / "t.xlsx")):
        getattr(pd.DataFrame(VALUES), save)(path)
        assert n2.load_scenarios(path, NAMES).values.tolist() == VALUES
    pd.DataFrame(VALUES).to_csv(tmp_path / "t.csv", index=False)
    assert n2.load_scenarios(tmp_path / "t.csv", NAMES).values.tolist() == VALUES
    (tmp_path / "t.csv").write_text("0,1\n1,1\n0,0\n")
    assert len(n2.load_scenarios(tmp_path / "t.csv", NAMES)) == 3
    (tmp_path / "t.csv").write_text("0,1,2\n5,8,13\n")
    with pytest.raises(n2.InputError, match="could be a header"):
        n2.load_scenarios(tmp_path / "t.csv", [*NAMES, "wind"])


@pytest.mark.parametrize("header", ["name,value\n", "item,cost\n", ""])
@pytest.mark.parametrize("bad", ["n/a", ""])
def test_a_bad_first_value_does_not_pass_for_a_header(tmp_path, header, bad):
    (tmp_path / "t.csv").write_text(f"{header}rain,{bad}\nheat,3\n")
    with pytest.raises(n2.InputError, match=r"row \d, column (value|cost)"):
        named_vector(tmp_path / "t.csv", NAMES, "costs", defaults=np.zeros(2))


def test_variables_named_like_titles(tmp_path):
    write_table(tmp_path / "t.csv", ["name", "value"], [["value", 1], ["name", 2]])
    for given in (tmp_path / "t.csv", {"value": 1, "name": 2}, pd.Series({"value": 1, "name": 2})):
        assert named_vector(given, ["name", "value"], "x").tolist() == [2, 1]


def saved_book(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewritten(path, old, new):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert any(old in content for content in parts.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in parts.items():
            target.writestr(name, content.replace(old, new))
    return path


def test_the_sheet_is_found_or_asked_for(tmp_path):
    table = [["Forecast", 2031], [], [None, *NAMES], *([None, *row] for row in VALUES)]
    path = saved_book(tmp_path / "b.xlsx", Notes=[["rain"], ["is in mm"]], May=table)
    assert n2.load_scenarios(path, NAMES).values.tolist() == VALUES
    saved_book(path, May=table, June=table[:-1])
    with pytest.raises(n2.InputError, match=r"'May' and 'June'.*b\.xlsx:May"):
        n2.load_scenarios(path, NAMES)
    assert len(n2.load_scenarios(f"{path}:june", NAMES)) == 2


def test_a_formula_gives_its_saved_result_or_is_refused(tmp_path):
    path = saved_book(tmp_path / "b.xlsx", May=[NAMES, [1, 2], ["=A2*3", "=A2*3"]])
    with pytest.raises(n2.InputError, match="row 3, column rain: the formula has no saved"):
        n2.load_scenarios(path, NAMES)
    rewritten(path, b"</f><v />", b"</f><v>3</v>")
    rewritten(path, b'ref="A1:B3"', b'ref="A1:A1"')
    assert n2.load_scenarios(path, NAMES).values.tolist() == [[1, 2], [3, 3]]


def test_files_that_expand_too_far_are_refused_unread(tmp_path, monkeypatch):
    path = saved_book(tmp_path / "b.xlsx", May=[NAMES, [1, 2]])
    with monkeypatch.context() as patch:
        patch.setattr(workbook, "MAX_EXPANDED_BYTES", 1000)
        with pytest.raises(n2.InputError, match="too large"):
            n2.load_scenarios(path, NAMES)
    with pytest.raises(n2.InputError, match="too large"):
        n2.load_scenarios(rewritten(path, b'<row r="2"', b'<row r="999999999"'), NAMES)
    with pytest.raises(n2.InputError, match="over-compressed"):
        n2.load_scenarios(rewritten(path, b'<row r="1', b" " * 10**7 + b'<row r="1'), NAMES)
    zeros = np.zeros(10**6, np.int8)
    pq.write_table(pa.table({"rain": zeros, "heat": zeros}), tmp_path / "t.parquet")
    with pytest.raises(n2.InputError, match="over-compressed"):
        n2.load_scenarios(tmp_path / "t.parquet", NAMES)


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_damaged_files_end_in_a_result_or_our_own_error(tmp_path, kind):
    path, rng = SOURCES[kind](WIDE, tmp_path / f"t.{kind}"), np.random.default_rng(0)
    intact = path.read_bytes()
    path.write_bytes(intact[:-30])
    with pytest.raises(n2.InputError, match="damaged"):
        n2.load_scenarios(path, NAMES)
    for place in rng.integers(len(intact), size=40):
        path.write_bytes(intact[:place] + rng.bytes(1) + intact[place + 1 :])
        with contextlib.suppress(n2.InputError):
            assert np.isfinite(n2.load_scenarios(path, NAMES).values).all()


@pytest.mark.parametrize("kind", output.TABLE_SUFFIXES)
def test_written_text_stays_text_and_reads_back(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(output, "_GROUP_CELLS", 4)
    names, path = ["=SUM(A1)", "#N/A", "007", "@é", "-x"], tmp_path / f"out{kind}"
    values = [1, 2, np.float64(0.1 + 0.2), np.int64(4), -5e-300]
    write_table(path, ["name", "value"], zip(names, values, strict=True))
    assert read_decision(path, names) == pytest.approx(values, rel=1e-15, abs=0)
    if kind == ".xlsx":
        cells = openpyxl.load_workbook(path).active["A"][1:]
        assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]


@pytest.mark.parametrize("kind", output.TABLE_SUFFIXES)
def test_a_failed_write_keeps_the_old_file(tmp_path, kind):
    (path := tmp_path / f"out{kind}").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_table(path, ["a"], ([1 / n] for n in (2, 1, 0)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_what_cannot_be_written_is_refused_first(tmp_path, monkeypatch):
    for name, size in (("t.xls", ()), ("t.xlsx", (2**20, 1)), ("t.xlsx", (1, 20_000))):
        with pytest.raises(n2.InputError, match=r"\.parquet"):
            check_table(tmp_path / name, *size)
    monkeypatch.setattr(output, "SHEET_ROWS", 3)
    with pytest.raises(n2.InputError, match="spreadsheet's limit"):
        write_table(tmp_path / "t.xlsx", ["a"], ([n] for n in range(3)))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(n2.InputError, match=r"neur2sp_jax\[tables\]"):
        check_table(tmp_path / "t.parquet")
    assert not list(tmp_path.iterdir())
