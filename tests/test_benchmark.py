"""The benchmark's verdicts on given figures, and the baselines that it compares with."""

from dataclasses import replace

import baselines
import budgets
import life_cycle_models
import peers
import pytest
from cases import assert_close
from timing import Counts

import ddc_torch as ddc

ROW = budgets.Row("a job", 0.6, "U", 0.1, None, Counts(1000, 10**8), 1.0, 3)


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"own": 0.79, "counts": Counts(1099, 109 * 10**6)}, "holds"),
        ({"own": 0.1, "counts": Counts(10, 0)}, "holds"),
        ({"own": 1.2, "that": 0.2}, "holds"),
        ({"own": 0.81}, "SLOW"),
        ({"counts": Counts(1101, 10**8)}, "CALLS UP FROM 1000"),
        ({"counts": Counts(1000, 111 * 10**6)}, "FRESH MB UP FROM 100"),
        ({"gigabytes": 3.1, "fault": "NOT CONVERGED"}, "NOT CONVERGED; MEMORY"),
        ({"target": 5}, "SLOW"),
        ({"target": 20, "own": 1.9, "counts": Counts(5000, 0)}, "holds"),
    ],
)
def test_a_row_is_held_to_its_target_or_its_record(changes, verdict, tmp_path):
    budgets.write(path := tmp_path / "recorded.csv", [ROW.cells()])
    assert replace(ROW, **changes).judged(budgets.read(path)["a job"])["Verdict"] == verdict


def test_a_row_with_neither_does_not_hold():
    assert ROW.judged(None)["Verdict"] == "NOT RECORDED"


def test_the_baseline_for_careers_finds_our_estimate():
    features = life_cycle_models.career_features()
    model = life_cycle_models.career_model(24, features=features).with_parameters([0.3] * 13)
    panel = ddc.simulate(model, 1000, 9)
    theirs = baselines.careers(peers.by_career(model, panel))
    assert_close(peers.estimated(model, panel), theirs, 1e-5)
