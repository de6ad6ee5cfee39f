"""The paper's second design: seven firms in a mildly unstable game, on 16,000 states."""

import pandas as pd
from matplotlib.figure import Figure

import ddc_torch as ddc

model = ddc.models.EntryGame(competition=2.4)
panel = ddc.simulate(model, n_units=1600, n_periods=1, seed=0)
npl = ddc.estimate(model, panel, equation="policy_valuation", q=4, tol=1e-4)
epl = ddc.estimate(model, panel, equation="epl", q=8, tol=1e-4, init=npl)

columns = {"NPL": npl.theta[0], "EPL": epl.theta[0], "Truth": model.theta[0].detach()}
table = pd.DataFrame(columns | {"Std. error of NPL": npl.standard_errors()}, index=model.names)
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
half = 1.96 * table["Std. error of NPL"]
axes.errorbar(table.index, table.NPL - table.Truth, half, fmt="o", label="NPL, with 95% interval")
axes.plot(table.EPL - table.Truth, "x", label="EPL", zorder=3)
axes.axhline(0, color="grey", linewidth=0.8)
axes.set(ylabel="estimate less truth")
axes.legend()
figure.savefig("entry_game.png", dpi=130)
