"""Small problems with a state, and a cost-to-go for them that needs no training."""

import highspy
import numpy as np

import neur2sp_jax as n2
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network

PRICES, DEMANDS, CAPACITY, RUSH = (1.0, 4.0, 6.0), (0.0, 1.0, 2.0), 4, 9.0


def build(day, *, integer=False, sign=1, most=CAPACITY, rush=np.inf):
    """A store buys at a price that goes round a cycle, and rushes in what it lacks."""
    m = highspy.Highs()
    m.silent()
    buy = (m.addIntegral if integer else m.addVariable)(ub=3, obj=sign * day["price"], name="buy")
    short = m.addVariable(ub=rush, obj=sign * RUSH, name="rush")
    waste, left = m.addVariable(name="waste"), m.addVariable(ub=most, name="left")
    m.addConstr(left + waste - buy - short == day["stock"] - day["demand"], name="balance")
    if sign < 0:
        m.setMaximize()
    return m


def history(days=360, seed=0):
    demand = np.random.default_rng(seed).permuted(np.resize(DEMANDS, (3, days // 3)), axis=1)
    return {"price": np.resize(PRICES, days), "demand": demand.T.ravel()}


def store(discount=0.9, table=None, state=None, **options):
    state = {"stock": "left"} if state is None else state
    table = history() if table is None else table

    def model(day):
        return build(day, **options)

    return n2.from_builder(model, "buy", table, known="price", state=state, discount=discount)


def optimal_costs(discount=0.9):
    """By value iteration, the discounted cost of the stock `left` after a day of each price."""
    later, stocks = np.zeros((3, CAPACITY + 1)), range(CAPACITY + 1)

    def total(day, stock, buy):
        ends = (stock + buy - int(demand) for demand in DEMANDS)
        best = [min(RUSH * max(k - end, 0) + later[day, k] for k in stocks) for end in ends]
        return PRICES[day] * buy + np.mean(best)

    for _ in range(150):
        values = [[min(total(d, s, buy) for buy in range(4)) for s in stocks] for d in range(3)]
        later = discount * np.roll(values, -1, axis=0)
    return later


def made_up(problem, seed):
    """A surrogate with a random convex cost-to-go, which follows the day's values."""
    rng, count = np.random.default_rng(seed), len(problem.state)
    names = tuple(name for name in problem.input_names if name not in problem.state)
    layers = [Dense(rng.normal(size=(n, 3)), rng.uniform(size=3)) for n in (len(names), 3)]
    context = 0.1 * rng.normal(size=(3, 7))
    hidden = HeadLayer(
        np.zeros((0, 6)), rng.normal(size=(count, 6)), context[:, :6], rng.normal(0, 2, 6)
    )
    output = HeadLayer(
        rng.uniform(0, 3, (6, 1)), np.full((count, 1), -4.0), context[:, 6:], np.array([50.0])
    )
    return n2.Surrogate(
        Network("icnn", "scenario", Encoder(tuple(layers), ()), (hidden, output)),
        *(tuple(problem.state.values()), names, problem.recourse.fingerprint, problem.maximize),
        info={"discount": problem.discount, "policy": {"cost_to_go": 40.0}, "history": None},
        state=problem.state,
    )
