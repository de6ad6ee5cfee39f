"""Cinemas in small towns, from net changes in their number, with market types and a subsidy."""

import numpy as np
import pandas as pd

import ddc_torch as ddc

towns, roles = ddc.datasets.cinemas(), {"unit": "market", "time": "year"}
sizes = np.linspace(0, 3, 13)
growth = ddc.transitions.transition_frequencies(towns, **roles, state="size", values=sizes)
alike = ddc.models.Cinemas(growth, most=12, entrants=4)
panel = ddc.Panel.from_counts(towns, **roles, firms="firms", model=alike)
one = ddc.estimate(alike, panel, equation="epl", initial_state="conditional")

# Towns differ in their fixed cost, and a town's first number of cinemas tells of its type.
mixed = ddc.models.Cinemas(growth, most=12, entrants=4, n_types=2, shared=["RS", "RN", "EC"])
two = ddc.estimate(mixed, panel, equation="epl", initial_state="correlated")
print(two.summary())

fits = {"One type": one, "Two types": two}
table = pd.DataFrame(index=[*one.names, "FC, type 2", "Share, type 2", "Log-likelihood"])
table["One type"] = [*one.theta[0].tolist(), np.nan, np.nan, one.loglik]
table["Reference"] = [0.107637, 0.171511, 0.029023, 6.118135, np.nan, np.nan, -2889.495833]
table["Two types"] = [*two.theta[0].tolist(), float(two.theta[1, 2]), float(two.pi[1]), two.loglik]

for name, result in fits.items():
    subsidy = ddc.counterfactual(
        result, utility=lambda x, a: 0.6 * a["stay"] * x.entrant, start=panel, n_periods=21
    )
    table.loc["Cinemas added in 20 years", name] = subsidy.path.loc[("firms", 20), "change"]
    table.loc["Its standard error", name] = subsidy.path.loc[("firms", 20), "std_error"]
print(table)
subsidy.plot(["firms", "entries", "exits"]).savefig("cinemas.png", dpi=130)
