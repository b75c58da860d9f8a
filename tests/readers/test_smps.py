import contextlib
import csv
import gzip

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base import text

CORE = """NAME          SHOP
ROWS
 N  COST
 L  BUDGET
 G  NEED
 L  ROOM
COLUMNS
    BUY       COST      1.0   BUDGET    1.0
    BUY       NEED      1.0
    RUSH      COST      3.0   NEED      1.0
    RUSH      ROOM      1.0
    LOSE      COST      9.0   NEED      1.0
RHS
    RHS       BUDGET    5.0   NEED      6.0
    RHS       ROOM      2.0
ENDATA
"""
TIME = "TIME SHOP\nPERIODS\n    BUY  BUDGET  ONE\n    RUSH  NEED  TWO\nENDATA\n"
STOCH = """STOCH SHOP
SCENARIOS DISCRETE
 SC A  ROOT  0.5  TWO
    RHS  NEED  4.0
 SC B  ROOT  0.5  TWO
    RHS  NEED  9.0
ENDATA
"""
OPTIMUM = 5 + (2 * 3 + 2 * 9) / 2


@pytest.fixture
def load(tmp_path):
    def write(core=CORE, time=TIME, stoch=STOCH):
        for suffix, content in {"cor": core, "tim": time, "sto": stoch}.items():
            path = tmp_path / f"p.{suffix}"
            path.unlink(missing_ok=True)  # Overwriting a file waits for the disk.
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return n2.load_problem(tmp_path / "p.cor")

    return write


def stoch(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA"])


def value(problem):
    return n2.extensive(problem, workers=1).objective


def outcomes(problem):
    own = problem.own_scenarios()
    return problem.scenario_names, sorted(
        (*row, p) for row, p in zip(own.values.tolist(), own.probabilities.round(9), strict=True)
    )


SAME_PROBLEM = {
    "as written": {},
    "set name in another case": {"stoch": STOCH.replace("RHS", "rhs")},
    "RIGHT": {"stoch": STOCH.replace("RHS", "RIGHT")},
    "own set name": {
        "core": CORE.replace("    RHS  ", "    B    "),
        "stoch": STOCH.replace("RHS", "B"),
    },
    "no set name": {"core": CORE.replace("    RHS  ", "  "), "stoch": STOCH.replace("RHS", "")},
    "quoted root, extra field": {"stoch": STOCH.replace("ROOT  0.5  TWO", "'ROOT' 0.5 OTHER 1")},
    "period at the objective": {"time": TIME.replace("BUDGET", "COST").replace("SHOP", "ELSE")},
    "explicit time": {
        "time": "TIME\nPERIODS EXPLICIT\n  ONE\n  TWO\nROWS\n BUDGET ONE\n"
        "COLUMNS\n BUY ONE\n RUSH TWO\n LOSE TWO\nENDATA"
    },
    "last entry stands": {"stoch": STOCH.replace("    RHS  NEED  4.0", " RHS NEED 1\n RHS NEED 4")},
    "empty scenario": {
        "core": CORE.replace("6.0", "4.0"),
        "stoch": STOCH.replace("    RHS  NEED  4.0\n", ""),
    },
    "rounded probabilities": {"stoch": STOCH.replace("0.5", "0.4995")},
    "indep, 4 and 5 fields": {
        "stoch": stoch("INDEP DISCRETE", " RHS NEED 4 .5", " RHS NEED 9 TWO .5")
    },
    "indep, no set name": {"stoch": stoch("INDEP DISCRETE", " NEED 4 .5", " NEED 9 TWO .5")},
    "add": {"stoch": stoch("INDEP DISCRETE ADD", " RHS NEED -2 .5", " RHS NEED 3 .5")},
    "multiply": {
        "core": CORE.replace("6.0", "2.0"),
        "stoch": stoch(
            "BLOCKS DISCRETE MULTIPLY",
            " BL K TWO .5",
            " RHS NEED 2",
            " BL K TWO .5",
            " RHS NEED 4.5",
        ),
    },
    "tabs, CRLF, Ctrl-Z": {"core": CORE.replace("   ", "\t").replace("\n", "\r\n") + "\x1a"},
    "Latin-1 comment": {"core": "* caf\xe9\n".encode("latin-1") + CORE.rstrip().encode()},
    "star in a name": {
        "core": CORE.replace("NEED", "NE*D"),
        "stoch": STOCH.replace("NEED", "NE*D"),
        "time": TIME.replace("NEED", "NE*D"),
    },
    "gzip": {"core": gzip.compress(CORE.encode()), "stoch": gzip.compress(STOCH.encode())},
    "Fortran exponent, free row": {
        "core": CORE.replace("9.0", "0.9D+01").replace(" L  ROOM", " L  ROOM\n N  SPARE")
    },
    "no first-stage rows": {
        "core": CORE.replace(" L  BUDGET\n", "")
        .replace("BUDGET    1.0", "")
        .replace("BUDGET    5.0", "")
        .replace("ENDATA", "BOUNDS\n UP B BUY 5\nENDATA"),
        "time": TIME.replace("BUDGET", "COST"),
    },
}


@pytest.mark.parametrize("form", SAME_PROBLEM)
def test_the_forms_that_files_take(load, form):
    assert value(load(**SAME_PROBLEM[form])) == pytest.approx(OPTIMUM)


def test_fixed_columns_allow_spaces_in_names(load):
    def line(*fields):
        return " {:2} {:8}  {:8}  {:12}   {:8}".format(*fields, *[""] * (5 - len(fields)))

    core = ["NAME", "ROWS", line("N", "MY COST"), line("G", "THE NEED"), "COLUMNS"]
    for name, cost in (("BUY NOW", "1"), ("BUY LATE", "3")):
        core += [line("", name, "MY COST", cost), line("", name, "THE NEED", "1")]
    time = [
        "TIME",
        "PERIODS",
        line("", "BUY NOW", "MY COST", "", "A"),
        line("", "BUY LATE", "THE NEED", "", "B"),
    ]
    random = stoch("INDEP DISCRETE", line("", "RHS", "THE NEED", "4", "1.0"))
    problem = load("\n".join([*core, "ENDATA"]), "\n".join([*time, "ENDATA"]), random)
    assert (problem.first.names, value(problem)) == (("BUY NOW",), pytest.approx(4))


def test_scenarios_inherit_from_parents_and_blocks_from_their_first_outcome(load):
    parents = stoch(
        "SCENARIOS",
        " SC A ROOT .5 TWO",
        " RHS NEED 4 ROOM 1",
        " SC B A .25 TWO",
        " RHS NEED 9",
        " SC C ROOT .25 TWO",
    )
    assert outcomes(load(stoch=parents)) == (
        ("NEED", "ROOM"),
        [(4, 1, 0.5), (6, 2, 0.25), (9, 1, 0.25)],
    )
    mixture = stoch(
        "BLOCKS DISCRETE",
        " BL K TWO .5",
        " RHS NEED 4 ROOM 1",
        " BL K TWO .5",
        " RHS NEED 9",
        "INDEP DISCRETE",
        " RUSH COST 2 .5",
        " RUSH COST 4 .5",
    )
    expected = [(cost, need, 1, 0.25) for cost in (2, 4) for need in (4, 9)]
    assert outcomes(load(stoch=mixture)) == (("RUSH:cost", "NEED", "ROOM"), expected)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (" RUSH COST 0.5", 4 + 2 * 0.5),
        (" BUY COST 4", 4 * 4 + 2 * 3),
        (" BUY NEED 2", 3),
        (" RUSH NEED 6", 3),
        (" LOSE ROOM 1", 8),
        (" UP BND RUSH 0.5", 5 + 1.5 + 4.5),
        (" LO BND LOSE 2", 4 + 18),
        (" FX RUSH 2", 4 + 6),
    ],
)
def test_random_costs_coefficients_and_bounds(load, line, expected):
    assert value(load(stoch=stoch("SCENARIOS", " SC A ROOT 1 TWO", line))) == pytest.approx(
        expected
    )


def test_continuous_laws_take_ends_and_a_variance(load):
    problem = load(
        stoch=stoch(
            "INDEP NORMAL ADD", " RHS NEED 1 TWO 4", "INDEP UNIFORM MULTIPLY", " RHS ROOM 1 TWO 3"
        )
    )
    need, room = problem.test_set(20_000).values.T
    assert (need.mean(), need.std(), room.min(), room.max()) == pytest.approx(
        (7, 2, 2, 6), abs=0.05
    )


def test_ranges_sense_and_constant(load):
    ranged = load(CORE.replace("ENDATA", "RANGES\n R NEED 0.5 ROOM 1.5\nENDATA"))
    data = ranged.recourse.realise(np.array([[9.0]]))
    assert (data.row_lower.tolist(), data.row_upper.tolist()) == ([[9, 0.5]], [[9.5, 2]])
    flipped = CORE.replace("COST      ", "COST      -").replace("ROWS", "OBJSENSE\n    MAX\nROWS")
    assert value(load(flipped.replace("ENDATA", " RHS COST -100\nENDATA"))) == pytest.approx(
        100 - OPTIMUM
    )


@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        ("LO B BUY 1", (1, np.inf, False)),
        ("UP B BUY -1", (-np.inf, -1, False)),
        ("FX BUY 2", (2, 2, False)),
        ("FR B BUY", (-np.inf, np.inf, False)),
        ("MI BUY", (-np.inf, np.inf, False)),
        ("PL B BUY", (0, np.inf, False)),
        ("BV B BUY 1", (0, 1, True)),
        ("LI B BUY 2", (2, np.inf, True)),
        ("UI B BUY 1e30", (0, np.inf, True)),
    ],
)
def test_bound_types(load, bound, expected):
    first = load(CORE.replace("ENDATA", f"BOUNDS\n {bound}\nENDATA")).first
    assert (first.lower[0], first.upper[0], first.integer[0]) == expected


def test_list_files_and_gz_names(load, tmp_path):
    load()
    (tmp_path / "q.cor.gz").write_bytes(gzip.compress(CORE.encode()))
    (tmp_path / "all.smps").write_text("q.cor.gz\np.sto\np.tim\n")
    assert value(n2.load_problem(tmp_path / "all.smps")) == pytest.approx(OPTIMUM)
    with pytest.raises(n2.InputError, match=r"`time` \(beside it: p.tim\)"):
        n2.load_problem(tmp_path / "q.cor.gz")


def test_a_sto_file_serves_as_scenarios(load, tmp_path):
    problem = load(stoch=stoch("SCENARIOS", " SC A ROOT 1 TWO", " RHS NEED 4 ROOM 1"))
    (tmp_path / "new.sto").write_text(STOCH)
    assert n2.load_scenarios(tmp_path / "new.sto", problem).values.tolist() == [[4, 2], [9, 2]]
    (tmp_path / "new.sto").write_text(STOCH.replace("RHS  NEED  9", "RUSH COST 9"))
    with pytest.raises(n2.InputError, match="RUSH:cost, which is not random"):
        n2.load_scenarios(tmp_path / "new.sto", problem)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"time": TIME.replace("ENDATA", "    LOSE ROOM THREE\nENDATA")},
            "p.tim, line 5: .*more than two stages",
        ),
        ({"stoch": STOCH.replace("SCENARIOS", "CHANCE")}, "p.sto, line 2: chance constraints"),
        (
            {"core": CORE.replace("ENDATA", "QCMATRIX NEED\n BUY BUY 1\nENDATA")},
            "p.cor, line 16: quadratic",
        ),
        ({"core": CORE.replace("RUSH      ROOM", "RUSH      RUUM")}, "line 11: the row RUUM"),
        ({"stoch": STOCH.replace("RHS  NEED  9", "RSH  NEED  9")}, "line 6: RSH is neither"),
        ({"stoch": STOCH.replace("9.0", "nan")}, "line 6: expected a finite number"),
        ({"stoch": STOCH[:-12]}, "truncated"),
        ({"stoch": STOCH.replace("0.5", "0.3")}, "line 3: .* sum to 0.6"),
        ({"stoch": stoch("INDEP GAMMA", " RHS NEED 1 2")}, "GAMMA is not supported"),
        ({"stoch": stoch("INDEP", " UP B BUY 1 1")}, "BUY has a random bound"),
        ({"core": gzip.compress(CORE.encode())[:-20]}, "file is complete"),
    ],
)
def test_refusals_give_the_place_and_the_cause(load, files, message):
    with pytest.raises(n2.InputError, match=message):
        load(**files)


def test_a_gzip_that_expands_absurdly_is_refused(load, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 1 << 20)
    with pytest.raises(n2.InputError, match="limit of 1 MiB"):
        load(gzip.compress(b" " * (8 << 20)))


def test_mutated_files_end_in_a_problem_or_our_own_error(load):
    rng, loaded = np.random.default_rng(0), 0
    forms = [{"core": CORE, "time": TIME, "stoch": STOCH} | form for form in SAME_PROBLEM.values()]
    words = ["", "\n", "\n ", "nan", "1e999", "-1", "UP", "SC", "BL", "RHS", "COST", "BUY", "$"]
    words += ["'MARKER'", "BOUNDS\n", "RANGES\n", "ADD", "NORMAL"]
    for _ in range(1500):
        files, key = dict(forms[rng.integers(len(forms))]), rng.choice(["core", "time", "stoch"])
        content = files[key] if isinstance(files[key], bytes) else files[key].encode()
        tokens = content.replace(b"\n", b" \n").split(b" ")
        for _ in range(rng.integers(1, 4)):
            place = rng.choice([i for i, token in enumerate(tokens) if token])
            tokens[place] = rng.choice(
                [rng.choice(words).encode(), rng.bytes(2), tokens[rng.integers(len(tokens))]]
            )
        with contextlib.suppress(n2.InputError):
            loaded += bool(load(**files | {key: b" ".join(tokens)}).test_set(2))
    assert 50 < loaded < 1400


def test_every_public_instance(smps_dir):
    with (smps_dir / "instances.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    for row in rows:
        files = {key: smps_dir / row[key] for key in ("time", "stoch")}
        if row["kind"] == "refuse":
            with pytest.raises(n2.InputError, match=r"more than two stages|chance constraints"):
                n2.load_problem(smps_dir / row["core"], **files)
            continue
        problem = n2.load_problem(smps_dir / row["core"], **files)
        assert len(problem.test_set(3)) == 3
        if row["kind"] == "optimum" and (
            problem.recourse.continuous or row["name"] == "sslp_5_25_5"
        ):
            assert value(problem) == pytest.approx(float(row["value"]), rel=1e-5), row["name"]
