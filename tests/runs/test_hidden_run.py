"""A hidden state through the command."""

import pytest
from cases import assert_close, drifting

import ddc_torch as ddc


@pytest.mark.thorough
def test_a_table_without_the_hidden_column_gives_the_library_s_estimate(command):
    model = drifting()
    panel = ddc.simulate(model, 200, 10)
    panel.to_frame(model).to_csv("firms.csv", index=False)
    words = "model=custom model._target_=cases.drifting data=table data.path=firms.csv"
    found = command.result(words, "data.unit=unit data.time=time data.action=action")
    assert_close(found["theta"], ddc.estimate(model, panel).theta, 1e-4)
