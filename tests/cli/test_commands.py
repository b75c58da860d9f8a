import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from neur2sp_jax.cli.catalogue import COMMANDS
from tests.builders import ROOT, python

KEYS = {
    "status",
    "x",
    "names",
    "objective",
    "predicted_objective",
    "lower_bound",
    "solver",
    "seconds",
}
HOSTILE = "<script>alert(1)</script>"
SHOP = f"""
import neur2sp_jax as n2

def build():
    print("noise from the user's code")
    first = n2.Stage([1, 2], upper=9, names=["=cmd()", {HOSTILE!r}])
    second = n2.Stage([5], [[1]], row_lower=0)
    random = [n2.RandomEntry("demand", "rhs", 0)]
    return n2.TwoStageProblem(first, second, [[1, 1]], random, [[4], [12]], name="../<b>shop")
"""
# Tests that train share these sizes, and so their compiled programs.
TINY = ["--samples=40", "--epochs=6", "--configs=4", "--space=space.json", "--workers=1"]
SPACE = {"optimizer": "adam", "batch_size": 16, "hidden": 8, "embed1": 8, "embed2": 4, "embed3": 4}


@pytest.fixture(autouse=True)
def one_process(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    (folder / "shop.py").write_text(SHOP)
    flags = ["--problem=shop.py:build", "--samples=300", "--workers=1", "--certify", "--json"]
    result = json.loads(python("-m", "neur2sp_jax", "run", *flags, cwd=folder))
    (workdir,) = (folder / "runs").iterdir()
    return result, workdir


def test_run_prints_one_json_object_with_the_optimum(shop):
    result, _ = shop
    assert result.keys() >= KEYS | {"recourse_solves", "validation_mae"}
    assert (result["status"], result["x"], result["objective"]) == (
        "optimal",
        pytest.approx([9, 3]),
        pytest.approx(15),
    )


def test_the_report_is_self_contained_and_escapes_names(shop, cli_json):
    tags = []

    class Tags(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

    written = cli_json("report", f"--workdir={shop[1]}")
    page = (shop[1] / "report.html").read_text()
    Tags().feed(page)
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert "&lt;script&gt;" in page and "How the surrogate was trained" in page
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == len(written["plots"]) >= 4 and all(
        s.startswith("data:image/png") for s in sources
    )


def test_solve_remembers_the_problem_and_loads_no_jax(shop, tmp_path):
    code = (
        "import sys; from neur2sp_jax.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    )
    surrogate = f"--surrogate={shop[1] / 'surrogate.npz'}"
    (tmp_path / "run.json").write_bytes((shop[1] / "run.json").read_bytes())
    result, modules = python(
        "-c", code, "solve", f"--workdir={tmp_path}", surrogate, "--json"
    ).splitlines()
    assert json.loads(result)["objective"] is None
    assert not {"jax", "flax", "optax", "orbax"} & set(modules.split())


def test_template_to_solve_to_evaluate(shop, cli, cli_json, tmp_path):
    common = [f"--problem={shop[1].parent.parent}/shop.py:build", "--workers=1"]
    assert cli_json("inspect", common[0], "--template=t.csv")["convexity_case"] == 1
    common += ["--scenarios=t.csv"]
    solve = ["solve", *common, f"--surrogate={shop[1]}"]
    assert re.search(r"true cost +not computed.*predicted cost .*an estimate", cli(*solve)[1], re.S)
    for output in ("x.csv", "x.json"):
        solved = cli_json(*solve, "--verify=2", f"--output={output}")
        judged = cli_json("evaluate", *common, f"--decision={output}")
        assert judged.keys() >= KEYS and judged["objective"] == pytest.approx(solved["objective"])
    assert "\n'=cmd()" in (tmp_path / "x.csv").read_text()
    assert cli_json("extensive", *common)["objective"] == pytest.approx(
        solved["objective"], rel=1e-3
    )


def test_stages_share_labels_and_export_any_member(cli, cli_json, tmp_path):
    (tmp_path / "space.json").write_text(json.dumps(SPACE))
    dry_run = ("sweep", "--problem=invp_b_e", "--recipe=paper", "--dry_run")
    plan = cli_json(*dry_run)
    assert len(cli(*dry_run)[1].partition("members")[2].splitlines()) == 1 + len(plan["groups"])
    assert (
        sum(len(group["members"]) for group in plan["groups"]) == 100
        and not (tmp_path / "runs").exists()
    )
    generate = ["generate", "--problem=INVP_B_E", "--recipe=paper", "--samples=40", "--workdir=w"]
    assert cli_json(*generate)["samples"] == 40
    sweep = ["sweep", "--workdir=w", *TINY[1:], "--nohalving"]
    best, second = cli_json(*sweep)["leaderboard"][:2]
    assert (
        cli_json(*sweep, f"--member={second['name']}")["validation_mae"] == second["validation_mae"]
    )
    assert best["name"] in cli(*sweep)[1].splitlines()[1]
    assert (tmp_path / "w/paper/icnn/sweep/leaderboard.csv").read_text().count("\n") == 5
    assert "w/plots/curves.png" in cli_json("report", "--workdir=w")["plots"]
    page = (tmp_path / "w/report.html").read_text()
    assert "Leaderboard" in page and f'<tr class="chosen"><td>{best["name"]}<' in page
    assert cli_json("train", "--workdir=w", "--model=relu", "--epochs=2")["config"]["embed1"] == 512
    status, _, error = cli(*sweep, "--epochs=7")
    assert status == 2 and "epochs was 6, now 7" in error


def test_a_training_seed_gives_other_weights_on_the_same_labels(cli_json, tmp_path):
    cli_json("generate", "--problem=invp_b_e", "--recipe=paper", "--samples=40", "--workdir=w")
    labels = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("labels-*.npz")}
    train = ("train", "--workdir=w", "--model=relu", "--epochs=2")
    plain, same, other = (
        cli_json(*train, *seed)["validation_mae"]
        for seed in ((), ("--training_seed=0",), ("--training_seed=1",))
    )
    assert plain == same != other
    assert labels == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("labels-*.npz")}


def test_the_slurm_templates_match_one_sweep(cli_json, tmp_path, capfd, monkeypatch):
    (tmp_path / "space.json").write_text(json.dumps(SPACE))
    (tmp_path / "launch").symlink_to(ROOT / "launch")
    flags = ["--flagfile=launch/flags/invp_b_e.flags", *TINY, "--scenarios=4", "--json"]

    shim = tmp_path / "bin/python"  # Prints each command, which then runs in this process.
    shim.parent.mkdir()
    shim.write_text('#!/bin/sh\necho "$@"\n')
    shim.chmod(0o755)
    monkeypatch.setenv("PATH", str(shim.parent), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "2")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")

    def submit(name, task=0):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(task))
        words = ["bash", f"launch/slurm/{name}.sbatch", *flags, "--workdir=array"]
        for line in subprocess.check_output(words, text=True).splitlines():
            monkeypatch.setattr(sys, "argv", line.split())
            with pytest.raises(SystemExit) as ended:
                runpy.run_path(sys.argv[0], run_name="__main__")
            if ended.value.code:
                break
        return ended.value.code, *capfd.readouterr()

    assert [json.loads(submit("generate", task)[1])["complete"] for task in (0, 1)] == [False, True]
    assert submit("sweep", 1)[0] == 0
    assert "Shard 0/2 has not finished" in submit("finish")[2]
    assert submit("sweep", 0)[0] == 0
    merged, solved = map(json.loads, submit("finish")[1].splitlines())
    single = cli_json("sweep", *flags, "--workdir=single")
    assert (merged["member"], merged["validation_mae"]) == (
        single["member"],
        pytest.approx(single["validation_mae"], rel=1e-3),
    )
    assert solved["objective"] >= -57 - 1e-6


@pytest.mark.parametrize(
    "path", sorted((ROOT / "launch/flags").iterdir()), ids=lambda path: path.stem
)
def test_each_flagfile_names_its_problem(cli_json, path, request):
    if path.stem.startswith("sslp"):
        request.getfixturevalue("smps_dir")
    assert cli_json("inspect", f"--flagfile={path}")["problem"] == path.stem


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_only_the_commands_flags(cli, command):
    status, out, _ = cli(command, "--help")
    assert status == 0 and "--problem" in out and ("--decision" in out) == (command == "evaluate")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give a command"),
        ("optimise", "not a command"),
        ("run", "--problem"),
        ("run --problem=nope", "neither a file nor a built-in"),
        ("run --problem=cflp_3_3 --sample=4", "Unknown command line flag"),
        ("run --problem=cflp_3_3 --samples=1", "samples is 1"),
        ("run --problem=cflp_3_3 --solver=cplex", "gurobi"),
        ("run --problem=cflp_3_3 --scenarios=0", "Cannot draw 0"),
        ("run --problem=cflp_3_3 --output=x.txt", ".json or .csv"),
        ("run --problem=cflp_3_3 --workers=0", "positive"),
        ("run --problem=cflp_3_3 --workdir=file/below", "Cannot write"),
        ("run --problem=cflp_3_3 --flagfile=absent", "absent"),
        ("run --problem=broken.py:build", "broken.py, line 2: ZeroDivisionError"),
        ("solve --problem=cflp_3_3", "neur2sp fit"),
        ("solve --problem=cflp_3_3 --surrogate=file", "damaged"),
        ("solve --workdir=.", "does not remember"),
        ("sweep --problem=cflp_3_3 --shard=2/2", "I/N"),
        ("sweep --problem=cflp_3_3 --merge", "no shards"),
        ("evaluate --problem=cflp_3_3", "--decision"),
        ("extensive --problem=invp_b_e --scenarios=5", "square"),
        ("report --workdir=.", "no fit"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, tmp_path, arguments, message):
    (tmp_path / "file").write_text("text")
    (tmp_path / "broken.py").write_text("def build():\n    return 1 / 0\n")
    status, out, error = cli(*arguments.split())
    assert (status, out) == (2, "") and message in error and "Traceback" not in error


def test_a_work_limit_on_labels_stops_them_and_later_stages_remember_it(cli, cli_json):
    flags = ("--problem=cflp_12_12", "--samples=30", "--label_gap=0", "--workers=1", "--workdir=w")
    status, _, error = cli("generate", *flags, "--label_work=-1")
    assert status == 2 and "label_work is -1" in error
    stopped = cli_json("generate", *flags, "--label_work=0.0002")["limited_solves"]
    assert cli_json("train", "--workdir=w", "--epochs=1")["limited_solves"] == stopped > 0
    assert "label_work was 0.0002" in cli("generate", *flags)[2]


def test_solve_and_report_note_a_history_edited_after_the_fit(shop, cli_json, tmp_path):
    shutil.copytree(shop[1], tmp_path / "w")
    (tmp_path / "shop.py").write_text(SHOP.replace("[12]", "[11]"))
    flags = ("--problem=shop.py:build", "--workdir=w", "--workers=1")
    assert "since the surrogate was fitted" in cli_json("solve", *flags)["notes"][-1]
    cli_json("report", *flags, "--time_limit=0")
    page = (tmp_path / "w/report.html").read_text()
    assert page.count("since the surrogate was fitted") == 1 and "Not evaluated" in page
