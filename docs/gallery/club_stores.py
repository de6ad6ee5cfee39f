"""The entry game of Dearing and Blevins (2025), by EPL."""

import pandas as pd

import ddc_torch as ddc

model = ddc.models.ClubStores(ddc.datasets.club_store_transitions(), beta=0.95)
panel = ddc.Panel.from_frame(
    ddc.datasets.club_stores(),
    unit="market",
    time="year",
    state={"size": "pop", "lag": ["lactive1", "lactive2", "lactive3"]},
    action=["active1", "active2", "active3"],
    model=model,
)
result = ddc.estimate(model, panel, equation="epl", initial_state="conditional")
draws = ddc.bootstrap(result, n_draws=250)

table = pd.DataFrame(
    {
        "Estimate": result.theta[0],
        "Published": [-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497],
        "Std. error": result.standard_errors(draws),
        "Published error": [0.030, 0.031, 0.030, 0.009, 0.030, 0.163],
    },
    index=result.names,
)
print(table)
result.plot_paths().savefig("club_stores.png", dpi=130)
