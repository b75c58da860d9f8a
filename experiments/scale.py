"""Very many scenarios, and very large ones, without a fit.

Each of `--parts` appends to `scale_PART.csv`, and skips the rows that it already holds.
"""

import contextlib
import functools
import json
import logging
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil
from absl import app, flags

from experiments.common import WORKDIR, Row, command, file_flags, instances, read_rows, record
from experiments.studies.cautious_sites import DATA
from neur2sp_jax.readers.benchmarks.instances import smps_folder

STUDIES = Path(__file__).parent / "studies"
SAMPLE = 5000
INTERVALS = {
    "storm": (15_498_657.8 - 73.9, 15_498_739.41 + 19.11),
    "20term": (254_298.57 - 38.74, 254_311.55 + 5.56),
    "ssn": (9.84 - 0.10, 9.913 + 0.022),
}
"""The outer ends of Linderoth, Shapiro and Wright's (2006) 95% intervals for the optimum."""

TENFOLD = {"lands_lsw": 100_000, "storm": 1000}
NEAR = 1e-3

_PARTS = flags.DEFINE_list(
    "parts",
    ["proofs", "sampled", "small", "wecc", "cautious", "tenfold", "dask", "intervals"],
    "What to run.",
)
_NAMES = flags.DEFINE_list("names", [], "Run only these problems.")
_REPLICATIONS = flags.DEFINE_integer("replications", 10, "Sampled problems behind an interval.")
_INTERVAL_SECONDS = flags.DEFINE_float("interval_seconds", 600, "The limit for those together.")


def chosen(named: dict[str, Row]) -> dict[str, Row]:
    """Those that `--names` asks for."""
    return {name: case for name, case in named.items() if name in (_NAMES.value or named)}


def large() -> dict[str, Row]:
    """The large public instances, each on all of its scenarios."""
    folder = smps_folder() / "large"
    return {
        row["name"]: {
            "flags": [f"--problem={folder / row['name']}.cor.gz", "--scenarios=all"],
            "reference": row["best_published"],
            "published_seconds": row["published_seconds"],
        }
        for row in read_rows(folder / "instances.csv")
    }


def drawn(name: str, count: int) -> Row:
    """A classic instance on a sample."""
    return {"flags": [*file_flags(instances()[name]), f"--scenarios={count}"]}


def solve(case: Row, *arguments: object) -> Row:
    """One search, in a work directory that holds nothing."""
    with tempfile.TemporaryDirectory() as folder:
        return command("solve", f"--workdir={folder}", *case["flags"], *arguments)


def measure(case: Row, *arguments: object) -> Row:
    """How a search ended, and when it first had a decision and a gap of 0.1%."""
    result = solve(case, *arguments)
    outside = result["wall"] - result["seconds"]["total"]
    found = [at for at in result["history"] if at["objective"] is not None]
    near = [
        at
        for at in found
        if at["bound"] is not None
        and abs(at["objective"] - at["bound"]) <= NEAR * abs(at["objective"])
    ]
    return (
        {key: case.get(key) for key in ("reference", "published_seconds")}
        | {key: result[key] for key in ("status", "objective", "lower_bound", "peak_gb")}
        | {
            "seconds": result["wall"],
            "search_seconds": result["seconds"]["total"],
            "first_seconds": outside + found[0]["seconds"] if found else None,
            "near_seconds": outside + near[0]["seconds"] if near else None,
        }
    )


def run(part: str, name: str, case: Row, goal: str, seconds: float) -> Row:
    """Record a search to `improve` or to `certify`."""
    words = (
        ["--certify", f"--time_limit={seconds}"] if goal == "certify" else [f"--improve={seconds}"]
    )
    key = {"problem": name, "goal": goal, "limit": seconds}
    return record(f"scale_{part}", key, functools.partial(measure, case, *words))


def proofs() -> None:
    """The large LPs."""
    for name, case in chosen(large()).items():
        if not name.startswith(("wecc", "battery")):
            run("proofs", name, case, "certify", 60)


def sampled() -> None:
    """A quick decision, and a proof, on a large sample."""
    for name, case in chosen({name: drawn(name, SAMPLE) for name in INTERVALS}).items():
        run("sampled", name, case, "improve", 20)
        run("sampled", name, case, "certify", 300)


def small() -> None:
    """A recourse that falls apart, and one whose extensive form is easy."""
    crops = {"flags": [f"--problem={STUDIES}/crops.py:problem", "--scenarios=1000"]}
    for name, case in chosen({"crops": crops, "battery_50": large()["battery_50"]}).items():
        run("small", name, case, "certify" if case is crops else "improve", 30)


def wecc() -> None:
    """Unit commitment with a very large recourse, in the published time."""
    for name, case in chosen(large()).items():
        if name.startswith("wecc"):
            run("wecc", name, case, "certify", case["published_seconds"])


def cautious() -> None:
    """Facility location under CVaR."""
    rows = {f"{r['instance']}_{r['scenarios']}": r for r in read_rows(DATA / "published.csv")}
    for name, row in chosen(rows).items():
        source = Path(WORKDIR.value) / f"{name}.py"
        source.parent.mkdir(parents=True, exist_ok=True)
        arguments = row["instance"], row["scenarios"], row["seed"]
        source.write_text(
            "from experiments.studies import cautious_sites\n"
            f"def problem(): return cautious_sites.problem{arguments}\n"
        )
        words = [
            f"--problem={source}:problem",
            "--scenarios=all",
            "--cvar_level=0.9",
            "--cvar_weight=1",
        ]
        run("cautious", name, row | {"flags": words, "reference": row["optimum"]}, "certify", 60)


def tenfold() -> None:
    """The time and memory of a proof on ten times the scenarios."""
    for name, case in chosen({name: {"count": n} for name, n in TENFOLD.items()}).items():
        for count in (case["count"], 10 * case["count"]):
            run("tenfold", f"{name} on {count:,}", drawn(name, count), "certify", 300)


@contextlib.contextmanager
def cluster(kill_after: float | None) -> Iterator[str]:
    """The address of two Dask workers on this machine, of which one may be killed."""
    from distributed import Client

    logging.getLogger("distributed").propagate = False  # Its own handler shows what matters.
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, memory_limit=0, **local) as client:
        victim = psutil.Process(client.cluster.workers[0].pid)
        timer = threading.Timer(kill_after or 0, victim.kill)
        if kill_after:
            timer.start()
        try:
            yield client.scheduler.address
        finally:
            timer.cancel()


def measure_on_dask(case: Row, kill_after: float | None, *arguments: object) -> Row:
    """`measure`, on a cluster that is already up."""
    with cluster(kill_after) as address:
        return measure(case, *arguments, f"--scheduler={address}")


def dask() -> None:
    """Two local workers, two on Dask, and two of which one is killed halfway."""
    relief = {"flags": [f"--problem={STUDIES}/relief.py:problem", "--scenarios=300"]}
    words = "--certify", "--time_limit=120"
    for name, case in chosen({"wecc_10": large()["wecc_10"], "relief": relief}).items():
        work = functools.partial(measure, case, *words, "--workers=2")
        local = record("scale_dask", {"problem": name, "workers": "local"}, work)
        halfway = local["seconds"] - local["search_seconds"] / 2
        for workers, kill_after in (("Dask", None), ("Dask, one killed", halfway)):
            work = functools.partial(measure_on_dask, case, kill_after, *words)
            record("scale_dask", {"problem": name, "workers": workers}, work)


def measure_interval(name: str) -> Row:
    """The gap interval of the decision from a short search on a sample."""
    case, decision = drawn(name, SAMPLE), Path(WORKDIR.value) / "decision.json"
    found = solve(case, "--improve=20")
    decision.parent.mkdir(parents=True, exist_ok=True)
    decision.write_text(json.dumps({"x": found["x"]}))
    words = f"--replications={_REPLICATIONS.value}", f"--time_limit={_INTERVAL_SECONDS.value}"
    result = command("evaluate", *case["flags"], f"--decision={decision}", "--fresh=0", *words)
    published = dict(zip(("published_lower", "published_upper"), INTERVALS[name], strict=True))
    return result["gap_interval"] | published | {"seconds": result["wall"]}


def intervals() -> None:
    """The optimum for the whole distribution."""
    for name in chosen({name: {} for name in INTERVALS}):
        record("scale_intervals", {"problem": name}, functools.partial(measure_interval, name))


def main(_: Sequence[str]) -> None:
    parts = (proofs, sampled, small, wecc, cautious, tenfold, dask, intervals)
    for name in _PARTS.value:
        {part.__name__: part for part in parts}[name]()


if __name__ == "__main__":
    app.run(main)
