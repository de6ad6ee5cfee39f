"""The buses of Arcidiacono and Miller (2011), whose brand the researcher does not see."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import ddc_torch as ddc

# Mileage rises by an exponential amount, at the route's rate. A new engine moves as one at zero.
mileage, route = np.linspace(0, 25, 201), np.linspace(0.25, 1.25, 101)
beyond = np.exp(-route[:, None, None] * np.maximum(mileage - mileage[:, None], 0))
keep = -np.diff(beyond, append=0)
moves = [keep, np.broadcast_to(keep[:, :1], keep.shape)]

model = ddc.Model(
    states=[
        ddc.states.Period("period", 1, 20),
        ddc.states.Controlled("mileage", moves, mileage, given=["route"]),
        ddc.states.Trait("route", route),
    ],
    actions=["keep", "replace"],
    features={"constant": lambda x, a: a["keep"], "mileage": lambda x, a: a["keep"] * x.mileage},
    beta=0.9,
    n_types=2,
    shared=["mileage"],
)
buses = ddc.datasets.bus_routes()
panel = ddc.Panel.from_frame(buses, unit="bus", time="period", action="choice", model=model)
result = ddc.estimate(model, panel)

# The commoner type, which comes first, is the better brand.
found = result.delta(lambda theta, pi: torch.stack([*theta[1], theta[0, 0] - theta[1, 0], pi[0]]))
table = pd.DataFrame(
    {
        "Estimate": [*found.value.tolist(), result.loglik],
        "Reference": [1.973423, -0.148838, 1.034643, 0.573316, -8964.095954],
        "Std. error": [*found.standard_errors.tolist(), None],
    },
    index=["constant", "mileage", "brand", "share of the brand", "log-likelihood"],
)
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
brand = buses.groupby("bus").brand.first().to_numpy()
chances = [result.posterior[:, 0].numpy()[brand == value] for value in (0, 1)]
axes.hist(chances, 15, label=["true brand 0", "true brand 1"])
axes.set(xlabel="posterior probability of the better brand", ylabel="buses")
axes.legend()
figure.savefig("bus_routes.png", dpi=130)
