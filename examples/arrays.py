"""A bakery, from arrays: bake now, then sell what demand allows and maximise the profit."""

import neur2sp_jax as n2


def bakery() -> n2.TwoStageProblem:
    bake = n2.Stage(cost=[-1.0, -2.5], matrix=[[1, 3]], row_upper=400, names=["bread", "cake"])
    # Each product: sold - baked <= 0. Demand is the upper bound on what is sold.
    sell = n2.Stage(cost=[3.0, 8.0], matrix=[[1, 0], [0, 1]], row_upper=0)
    return n2.TwoStageProblem(
        bake,
        sell,
        technology=[[-1, 0], [0, -1]],
        random=[
            n2.RandomEntry("bread_demand", "upper", column=0),
            n2.RandomEntry("cake_demand", "upper", column=1),
        ],
        distribution=lambda rng: rng.uniform([100, 20], [260, 100]),
        maximize=True,
        constant=-150,  # The rent.
        name="bakery",
    )


if __name__ == "__main__":
    problem = bakery()
    surrogate = n2.fit(problem, samples=1000, epochs=100)
    solution = n2.solve(problem, surrogate, verify=4)
    print(f"bake {solution.x.round(1)} for a true profit of {solution.objective:.2f}")
