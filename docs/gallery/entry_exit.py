"""The paper's first design: entry and exit with three types, on 15,552 states."""

import pandas as pd

import ddc_torch as ddc

model = ddc.models.EntryExit(beta=0.95)
panel = ddc.simulate(model, n_units=5000, n_periods=20, seed=0)
result = ddc.estimate(model, panel, solver="gmres", q=4, tol=1e-4)

# The design's types are listed by falling share, as a result's are.
columns = {}
for kind in range(3):
    columns[f"Estimate {kind + 1}"] = [*result.theta[kind].tolist(), result.pi[kind].item()]
    columns[f"Truth {kind + 1}"] = [*model.theta[kind].tolist(), model.pi[kind].item()]
table = pd.DataFrame(columns, index=[*model.names, "share"])
print(table)
result.plot_convergence().savefig("entry_exit.png", dpi=130)
