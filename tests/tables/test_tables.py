import contextlib
import json

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.readers.loading import read_decision, write_scenario_table
from neur2sp_jax.tables.output import write_csv

NAMES = ("Köln", "wind")
CLEAN = "Köln,wind,probability\n1200.5,0.25,0.75\n-3,40,0.25\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted decimal commas": 'Köln,wind,probability\n"1200,5","0,25","0,75"\n-3,40,"0,25"\n',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": EUROPEAN.encode("cp1252"),
    "Mac Roman": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "title and blank rows": "sep=,\nForecast for wind,2026,\n,,\n"
    + CLEAN.replace("\n", "\r\n,,\r\n"),
    "order, case and id": "ID, Prob ,WIND,köln,\n7,75%,.25,1200.5,\n8,25 %,4e1,\u22123,\n",
}


@pytest.fixture
def saved(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(saved, form):
    scenarios = n2.load_scenarios(saved(FORMS[form]), NAMES)
    assert scenarios.values.tolist() == [[1200.5, 0.25], [-3, 40]]
    assert scenarios.probabilities.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Köln;wind\n1.200;3\n", r"row 2, column Köln: '1.200' is ambiguous"),
        ("Köln;wind\n1.5;2,5\n", r"row 2, column wind: '2,5' does not use the decimal point"),
        ("Köln,wind\n1,2\n3,\n", "row 3, column wind: the cell is empty"),
        ("Köln,wind\n1,NaN\n", "row 2, column wind: 'NaN' is not a finite number"),
        ("Köln,wind\n1,5,2,5\n", "row 2: column 3 has a value but no header"),
        ("Köln,wnd\n1,2\n", r"lacks the column 'wind' \(is it 'wnd'\?\)"),
        ("Köln,wind,WIND\n1,2,3\n", "column 3, 'WIND', repeats"),
        ("Köln,wind,probabilty\n1,2,1\n", "'probabilty', holds numbers"),
        ("id,Köln,wind\na,1,2\nTotal,1,2\n", "row 3: 'Total' is a summary"),
        ("Köln,wind,p\n1,2,0.5\n", "sum to 0.5"),
        ("Köln,wind\n1,2\nKöln,wind\n3,4\n", "row 3, column Köln: 'Köln' is not a finite number"),
        ("a,b\n1,2\n3,4\n", "row 1: the header lacks"),
        ("Köln,wind\n", "no row below"),
        ("", "empty"),
    ],
)
def test_doubtful_tables_get_a_message_with_the_place(saved, content, message):
    with pytest.raises(n2.InputError, match=message):
        n2.load_scenarios(saved(content), NAMES)


def test_the_decimal_option_settles_an_ambiguity(saved):
    path = saved("Köln;wind\n1.200;3\n")
    assert [n2.load_scenarios(path, NAMES, decimal=d).values[0, 0] for d in ("point", "comma")] == [
        1.2,
        1200,
    ]


def test_npy_files_are_read_but_never_unpickled(tmp_path):
    np.save(tmp_path / "s.npy", np.array([[1, 2]]))
    assert n2.load_scenarios(tmp_path / "s.npy", NAMES).values.tolist() == [[1, 2]]
    np.save(tmp_path / "s.npy", np.array([[{}, {}]], object))
    with pytest.raises(n2.InputError, match="not a usable array"):
        n2.load_scenarios(tmp_path / "s.npy", NAMES)


@pytest.mark.parametrize(
    "content",
    [
        "name,value\nwind,2\nKöln,1.5\n",
        "Plan A\n\nVALUE;Name\n1,5;KÖLN\n2;wind\n",
        "Köln\t1.5\nwind\t2\n",
        "wind,Köln\n2,1.5\n",
        json.dumps({"x": [1.5, 2]}),
        json.dumps({"x": [2, 1.5], "names": NAMES[::-1]}),
        json.dumps({"wind": 2, "Köln": 1.5}),
    ],
)
def test_decisions(saved, content):
    assert read_decision(saved(content), NAMES).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,value\nwind,2\n", "no row for 'Köln'"),
        ("name,value\nwind,2\nsun,1\n", "row 3, column name: 'sun'"),
        ("name,value\nwind,2\nwind,1\n", "twice"),
        ('{"x": null}', "no decision"),
    ],
)
def test_incomplete_decisions(saved, content, message):
    with pytest.raises(n2.InputError, match=message):
        read_decision(saved(content), NAMES)


def test_written_names_are_not_formulas_and_read_back(tmp_path):
    names, path = ("=1+1", "@x", "-a;=b", "'q", "é,f", "probability"), tmp_path / "out.csv"
    write_csv(path, ["name", "value"], zip(names, -np.arange(6.0), strict=True))
    lines = path.read_text(encoding="utf-8-sig").splitlines()
    assert not any(line.lstrip('"').startswith(("=", "@", "-", "+")) for line in lines)
    assert read_decision(path, names).tolist() == [0, -1, -2, -3, -4, -5]
    scenarios = n2.ScenarioSet(np.random.default_rng(0).normal(size=(2, 6)), [0.2, 0.8])
    write_scenario_table(path, names, scenarios)
    assert np.array_equal(n2.load_scenarios(path, names).values, scenarios.values)


def test_mutated_tables_end_in_a_result_or_our_own_error(saved):
    rng, read = np.random.default_rng(0), 0
    sources = [
        *FORMS.values(),
        "name,value\nwind,2\nKöln,1.5\n",
        '{"x": [2, 1.5], "names": ["wind", "Köln"]}',
    ]
    for _ in range(1500):
        source = sources[rng.integers(len(sources))]
        data = bytearray(source if isinstance(source, bytes) else source.encode())
        for place in rng.integers(len(data), size=rng.integers(1, 4)):
            data[place : place + rng.integers(3)] = rng.choice(
                [*(bytes([c]) for c in b'",;\n.-e9[ '), rng.bytes(1)]
            )
        path = saved(bytes(data))
        for reader in (
            lambda p: n2.load_scenarios(p, NAMES).values,
            lambda p: read_decision(p, NAMES),
        ):
            with contextlib.suppress(n2.InputError):
                assert np.isfinite(reader(path)).all()
                read += 1
    assert read > 50
