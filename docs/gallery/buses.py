"""Rust's (1987) engine replacement, for bus group 4."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ddc_torch as ddc

buses = ddc.datasets.bus_engine().query("group == 4 and in_sample == 1")
increments = np.bincount(buses.increment.astype(int)) / len(buses)
panel = ddc.Panel.from_frame(buses, unit="bus_id", time="period", state="state", action="replace")
result, myopic = (
    ddc.estimate(
        ddc.models.BusEngine(beta, increments=increments), panel, initial_state="conditional"
    )
    for beta in (0.9999, 0.0)
)

table = pd.DataFrame(
    {
        "Estimate": [*result.theta[0].tolist(), result.loglik],
        "Published": [10.0750, 2.2930, -163.584],
        "Std. error": [*result.standard_errors("bhhh").tolist(), None],
        "Published error": [1.582, 0.639, None],
    },
    index=[*result.names, "log-likelihood"],
)
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
seen = buses.groupby(buses.state // 10)[["state", "replace"]].mean()
axes.plot(5 * seen.state, seen["replace"], "ko", label="observed, by 50,000 miles")
for fit, label in ((result, "β = 0.9999"), (myopic, "β = 0")):
    axes.plot(5 * np.arange(80), fit.solution.ccp[0, :80, 1], label=label)
axes.set(xlabel="mileage, in 1,000", ylabel="chance of a new engine in a month")
axes.legend()
figure.savefig("buses.png", dpi=130)
