"""The public SMPS instances: `solve --certify`, and `run` or `extensive` on request.

Writes public.csv.
"""

import functools
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from experiments.common import WORKDIR, Row, command, file_flags, instances, record

_METHODS = flags.DEFINE_list("methods", ["certify"], "Any of certify, run and extensive.")
_ONLY = flags.DEFINE_list("instances", [], "Run only these instances.")
_LIMIT = flags.DEFINE_float("extensive_seconds", 120, "The extensive form's time limit.")


def measure(reference: float, *arguments: object) -> Row:
    """One run of the command."""
    result = command(*arguments)
    keys = ("status", "objective", "lower_bound", "solver")
    return {"reference": reference, **{key: result[key] for key in keys}, "seconds": result["wall"]}


def runs(method: str) -> dict[tuple[str, str], tuple]:
    """For each (instance, method): its reference value, then the command's arguments."""
    rows, folder, limit = instances(), Path(WORKDIR.value), f"--time_limit={_LIMIT.value}"
    known = {name: row for name, row in rows.items() if row["kind"] == "optimum"}
    if method == "extensive":
        return {
            (n, method): (r["value"], "extensive", *file_flags(r), limit) for n, r in known.items()
        }
    if method == "certify":
        return {
            (n, method): (
                r["value"],
                "solve",
                "--certify",
                *file_flags(r),
                f"--workdir={folder / 'bare' / n}",
            )
            for n, r in known.items()
        }
    return {
        (n, "run"): (r["value"], "run", *file_flags(r), f"--workdir={folder / n}")
        for n, r in known.items()
        if not n.startswith("sslp")
    }


def main(_: Sequence[str]) -> None:
    for method in _METHODS.value:
        for (name, label), arguments in runs(method).items():
            if not _ONLY.value or name in _ONLY.value:
                record(
                    "public",
                    {"instance": name, "method": label},
                    functools.partial(measure, *arguments),
                )


if __name__ == "__main__":
    app.run(main)
