"""The paper's application on a simulated cola market: what one type gets wrong."""

import pandas as pd
from matplotlib.figure import Figure

import ddc_torch as ddc

truth = ddc.models.Cola(n_types=5, n_grid=3)
panel = ddc.simulate(truth, n_units=400, n_periods=63, seed=0)
models = {"Truth": truth}
for name, count in {"Five types": 5, "One type": 1}.items():
    models[name] = ddc.estimate(truth.with_parameters(n_types=count), panel, tol=1e-4).model

columns, long_run = {}, {}
for name, model in models.items():
    found = ddc.demand.elasticities(model)
    tax = ddc.demand.price_change(model, add={"Coke Regular": 0.25, "Pepsi Regular": 0.25})
    long_run[name] = found.own("long").estimate
    own = [found.own(horizon).estimate["Coke Regular"] for horizon in ("short", "long")]
    columns[name] = [*own, tax.compensating_variation.estimate["all"]]
table = pd.DataFrame(columns, ["short-run elasticity", "long-run elasticity", "cost of the tax"])
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
pd.DataFrame(long_run).plot.barh(ax=figure.subplots(), xlabel="own long-run elasticity", ylabel="")
figure.savefig("cola.png", dpi=130)
