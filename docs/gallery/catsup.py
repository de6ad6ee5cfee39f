"""Ketchup buyers of Jain, Vilcassim and Chintagunta (1994): loyalty, or lasting tastes?"""

import pandas as pd
from matplotlib.figure import Figure

import ddc_torch as ddc

catsup = ddc.Purchases.from_wide(ddc.datasets.catsup())
model, panel = ddc.demand.build(catsup, beta=0.0, n_grid=2)
results = {
    count: ddc.estimate(model.with_parameters(n_types=count), panel, initial_state="conditional")
    for count in (1, 2, 3)
}

pooled = results[1].to_frame().estimate
table = pd.DataFrame(
    {
        "Estimate": [pooled["price"], pooled["repeat"], *(r.loglik for r in results.values())],
        "Reference": [-1.60654, 1.05988, -2143.4851, -2046.2736, -1985.2983],
    },
    index=["price, M = 1", "repeat, M = 1", *(f"log-likelihood, M = {m}" for m in results)],
)
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes, repeat = figure.subplots(), model.names.index("repeat")
for count, result in results.items():
    mean = result.delta(lambda theta, pi: pi @ theta[:, repeat])
    axes.errorbar(count, mean.value, 1.96 * mean.standard_errors, fmt="ko", capsize=4)
axes.set(xlabel="types", xticks=[*results], ylabel="mean worth of repeating a brand", ylim=0)
figure.savefig("catsup.png", dpi=130)
