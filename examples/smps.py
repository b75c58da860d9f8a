"""The bakery, from SMPS files."""

from pathlib import Path

import neur2sp_jax as n2


def bakery() -> n2.TwoStageProblem:
    return n2.load_problem(Path(__file__).parent / "data" / "bakery.cor")


if __name__ == "__main__":
    print(f"true profit {n2.solve(bakery(), None, certify=True).objective:.2f}")
