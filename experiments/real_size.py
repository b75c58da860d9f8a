"""Problems of real size: the studies, and the larger public instances.

Each of `--parts` appends to the CSV of its name, and skips the rows that it already holds.
"""

import functools
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

from experiments.common import WORKDIR, Row, command, fast_workdir, fitted, read_rows, record
from neur2sp_jax.readers.benchmarks.instances import smps_folder

STUDIES = Path(__file__).parent / "studies"
LONGER = {"network-30-30-H-01": 120, "network-50-20-L-01": 120, "snip0_30": 120, "snip0_50": 120}
PROOF_SECONDS = {"snip0_30": 165, "snip0_50": 165}
REPEATED = ("network-30-30-H-01", "network-50-20-L-01", "network")
CAUTIOUS = ("relief", "expansion")
REUSED = {"sslp1_50_40_50": (50, 120), "commitment": (200, 15)}
"""The scenarios and the time limit of the part `reuse`."""

_PARTS = flags.DEFINE_list(
    "parts", ["searches", "repeats", "runs", "risk", "proofs", "reuse"], "What to run."
)
_NAMES = flags.DEFINE_list("names", [], "Run only these problems.")
_REPEATS = flags.DEFINE_integer("repeats", 1, "Further runs of each search in the part `repeats`.")
_KEPT = ("status", "objective", "lower_bound", "found_by", "unproven", "peak_gb")


def cases() -> dict[str, Row]:
    """Each problem's `flags`, its best known cost, and what is published about it."""
    found = {}
    for row in read_rows(STUDIES / "reference.csv"):
        name = row["problem"].replace(".py:problem", "").replace(".py:", " ")
        spec = f"{STUDIES / row['problem']}"
        words = [f"--problem={spec}", f"--scenarios={row['scenarios']}"]
        found[name] = {"flags": words, "reference": row["best_known"], "study": spec}
    for row in read_rows(smps_folder() / "hard" / "instances.csv"):
        words = [f"--problem={smps_folder() / 'hard' / row['name']}.cor.gz"]
        found[row["name"]] = row | {"flags": words, "reference": row["best_published"]}
    return found


def chosen(named: dict[str, Row]) -> dict[str, Row]:
    """Those that `--names` asks for, in its order."""
    return {name: named[name] for name in _NAMES.value or named if name in named}


def emptied() -> Path:
    """A work directory that holds nothing."""
    folder = Path(WORKDIR.value) / "unfitted"
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def measure(case: Row, *arguments: object) -> Row:
    """One run of the command, in a work directory that holds nothing unless one is named."""
    result = command(arguments[0], f"--workdir={emptied()}", *case["flags"], *arguments[1:])
    history, final = result["history"], result["objective"]
    reached = (
        h["seconds"]
        for h in history
        if h["objective"] and np.isclose(h["objective"], final, 1e-4, 0)
    )
    published = {
        key: case.get(key) for key in ("reference", "published_bound", "published_seconds")
    }
    return (
        published
        | {key: result[key] for key in _KEPT}
        | {
            "seconds": result["wall"],
            "found_seconds": next(reached, None),
        }
    )


def searches() -> None:
    """`solve --improve` without a surrogate, and the extensive form in the same time."""
    for name, case in chosen(cases()).items():
        seconds = LONGER.get(name, 60)
        runs = {"improve": ("solve", f"--improve={seconds}")}
        if "study" in case:
            runs["extensive"] = ("extensive", f"--time_limit={seconds}")
        for method, words in runs.items():
            record(
                "searches",
                {"problem": name, "method": method},
                functools.partial(measure, case, *words),
            )


def repeats() -> None:
    """The same search again, on the problems where runs disagree most."""
    for run in range(1, _REPEATS.value + 1):
        for name, case in chosen({name: cases()[name] for name in REPEATED}).items():
            work = functools.partial(measure, case, "solve", f"--improve={LONGER.get(name, 60)}")
            record("repeats", {"problem": name, "run": run}, work)


def after_fit(name: str, case: Row) -> Row:
    """`run`, once its fit is there."""
    command("fit", case["flags"][0], f"--workdir={fitted(name)}")
    return measure(case, "run", f"--workdir={fitted(name)}")


def runs() -> None:
    """`run` with its defaults."""
    for name, case in chosen(cases()).items():
        if "study" in case:
            record("runs", {"problem": name}, functools.partial(after_fit, name, case))


def risk() -> None:
    """CVaR from a risk-neutral fit."""
    for name, case in chosen({name: cases()[name] for name in CAUTIOUS}).items():
        cautious = ("--cvar_level=0.9", "--cvar_weight=0.5")
        for method, words in {
            "verify": ("solve", f"--surrogate={fitted(name)}", "--verify=8"),
            "improve": ("solve", "--improve=60"),
            "extensive": ("extensive", "--time_limit=60"),
        }.items():
            work = functools.partial(measure, {"flags": case["flags"]}, *words, *cautious)
            record(
                "risk",
                {"problem": name, "scenarios": case["flags"][1][12:], "method": method},
                work,
            )
    if not _NAMES.value or "cflp_10_10" in _NAMES.value:
        command("fit", "--problem=cflp_10_10", f"--workdir={fast_workdir('cflp_10_10')}")
        words = (
            "solve",
            f"--surrogate={fast_workdir('cflp_10_10')}",
            "--verify=8",
            "--cvar_level=0.7",
            "--cvar_weight=0.333333",
        )
        for label in (f"500:{index}" for index in range(10)):
            work = functools.partial(
                measure, {"flags": ["--problem=cflp_10_10", f"--scenarios={label}"]}, *words
            )
            record("risk", {"problem": "cflp_10_10", "scenarios": label, "method": "verify"}, work)


def proofs() -> None:
    """`solve --certify` without a surrogate, where a proof is published."""
    for name, case in chosen(cases()).items():
        if case.get("published_bound") == case["reference"]:
            seconds = PROOF_SECONDS.get(name) or max(120, (case["published_seconds"] or 0) / 10)
            work = functools.partial(measure, case, "solve", "--certify", f"--time_limit={seconds}")
            record("proofs", {"problem": name}, work)


def measure_reuse(words: list[str], workdir: Path) -> Row:
    """How soon a proof after the fit, and one from nothing, reach the gap that both end within."""
    curves = {}
    for start, folder in (("fit", workdir), ("bare", emptied())):
        history = command("solve", "--certify", *words, f"--workdir={folder}")["history"]
        curves[start] = [
            (at["seconds"], (at["objective"] - at["bound"]) / abs(at["objective"]))
            for at in history
            if None not in (at["objective"], at["bound"])
        ]
    gap = max(curve[-1][1] for curve in curves.values())
    return {"gap": gap} | {
        f"{start}_seconds": next(seconds for seconds, reached in curve if reached <= gap)
        for start, curve in curves.items()
    }


def reuse() -> None:
    """Proofs on five new scenario sets, from the fit's work directory and from an empty one."""
    for name, case in chosen({name: cases()[name] for name in REUSED}).items():
        (size, seconds), problem = REUSED[name], case["flags"][0]
        command("fit", problem, f"--workdir={fitted(name)}")
        for index in range(1, 6):
            words = [problem, f"--scenarios={size}:{index}", f"--time_limit={seconds}"]
            work = functools.partial(measure_reuse, words, fitted(name))
            record("reuse", {"problem": name, "set": index}, work)


def main(_: Sequence[str]) -> None:
    parts = {part.__name__: part for part in (searches, repeats, runs, risk, proofs, reuse)}
    for name in _PARTS.value:
        parts[name]()


if __name__ == "__main__":
    app.run(main)
