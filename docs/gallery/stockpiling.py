"""Stockpiling with a hidden inventory and nests of brands, in the manner of Hendel and Nevo."""

import pandas as pd

import ddc_torch as ddc

S = ddc.states
packs = {"A small": 2, "A large": 5, "B small": 2, "B large": 5}
list_prices = {"A small": 2.2, "A large": 5.0, "B small": 1.8, "B large": 4.0}
sales = [[0.7, 0.15, 0.15], [0.8, 0.1, 0.1], [0.8, 0.1, 0.1]]
states = [
    S.Stock("inventory", 13, packs, shocks={-1: 0.7, -2: 0.3}, hidden=True),
    S.Markov("sale", sales, ["none", "A", "B"]),
]


def spending(x, a):
    return sum(
        a[p] * price * (1 - 0.3 * x.equals("sale", p[0])) for p, price in list_prices.items()
    )


features = {
    "price": lambda x, a: -spending(x, a),
    "brand A": lambda x, a: 2 * a["A small"] + 5 * a["A large"],
    "running out": lambda x, a: -a["none"] * (x.inventory == 0),
    "storage": lambda x, a: -((x.inventory / 10) ** 2),
}
nests = {"small": ["A small", "B small"], "large": ["A large", "B large"]}
shocks = ddc.shocks.NestedLogit(nests, ddc.Free(0.9))
model = ddc.Model(states, ["none", *packs], features, beta=0.98, shocks=shocks)

truth = model.with_parameters([[1.5, 0.25, 3.0, 0.4, 0.5]])
frame = ddc.simulate(truth, n_units=300, n_periods=52).to_frame(model)  # no column for inventory
panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
result = ddc.estimate(model, panel)
print(result.summary())

table = pd.DataFrame({"Truth": truth.theta[0].tolist()}, index=model.names)
table["Estimate"] = result.theta[0].tolist()
table["Std. error"] = result.standard_errors().tolist()
print(table)
result.plot_hidden(unit=0).savefig("stockpiling.png", dpi=130)
