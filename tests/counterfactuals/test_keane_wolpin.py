"""Keane and Wolpin's three models of 1994, against shares and effects computed by other code."""

import keane_wolpin
import pandas as pd
import pytest
from cases import assert_close

import ddc_torch as ddc


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("which", "subsidy", "effects"),
    [
        ("one", 500, [1.456, -3.25, 1.98]),
        ("two", 1000, [1.162, -2.80, 2.12]),
        ("three", 2000, [1.701, -1.295, -0.231]),
    ],
)
def test_shares_and_the_effects_of_a_tuition_subsidy(data_dir, which, subsidy, effects):
    known = pd.read_csv(data_dir / "keane_wolpin" / "kw_94_shares_recomputed.csv", index_col=[0, 1])
    model = keane_wolpin.occupations(which)
    solution = ddc.solve(model)
    shares = ddc.paths(solution, by="age").path["mean"].unstack(0)[list(model.actions)]
    assert shares.index.tolist() == known.loc[which].index.tolist()
    assert_close(shares.to_numpy(copy=True), known.loc[which].to_numpy(copy=True), 0.01)
    outcome = ddc.counterfactual(
        solution,
        utility=lambda x, a: subsidy * a["edu"] * (x.edu >= 12),
        start=model.declaration.reachable_from,
        measures={f"years of {k}": lambda x, a, k=k: x[k] for k in ("edu", "a", "b")},
    )
    change = outcome.path["change"]
    assert_close([change[f"years of {k}", 39] for k in ("edu", "a", "b")], effects, 0.1)
