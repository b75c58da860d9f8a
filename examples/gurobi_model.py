"""The bakery, from a gurobipy model of one scenario."""

import gurobipy as gp

import neur2sp_jax as n2


def bakery() -> n2.TwoStageProblem:
    model = gp.Model("bakery")
    bread, cake = model.addVar(name="bread"), model.addVar(name="cake")
    sold = model.addVars(2, name="sold")
    model.addConstr(bread + 3 * cake <= 400)
    model.addConstr(sold[0] <= bread)
    model.addConstr(sold[1] <= cake)
    model.setObjective(3 * sold[0] + 8 * sold[1] - bread - 2.5 * cake - 150, gp.GRB.MAXIMIZE)
    return n2.from_gurobi(
        model,
        first_stage=[bread, cake],
        random=[
            n2.RandomEntry("bread_demand", "upper", column=sold[0]),
            n2.RandomEntry("cake_demand", "upper", column=sold[1]),
        ],
        distribution=lambda rng: rng.uniform([100, 20], [260, 100]),
    )


if __name__ == "__main__":
    print(f"true profit {n2.extensive(bakery()).objective:.2f}")
