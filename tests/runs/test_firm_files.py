"""The command reads counts of firms and firms' rows, and builds a model of firms from settings."""

import pytest
from cases import assert_close

import ddc_torch as ddc

MOVES = [[0.8, 0.2], [0.3, 0.7]]
MODEL = "model=cinemas model.most=9 model.entrants=3 +model.size_transition=[[0.8,0.2],[0.3,0.7]]"


@pytest.fixture(scope="module")
def industry():
    model = ddc.models.Cinemas(MOVES, 9, 3, theta=[0.2, 0.6, 0.1, 3.5])
    panel = ddc.simulate(model, 150, 6)
    return model, panel, ddc.estimate(model, panel, tol=1e-9)


@pytest.mark.parametrize("data", ["firm_counts data.exits=exits data.entries=entries", "firm_rows"])
def test_both_layouts_give_the_estimate_and_resume(data, industry, command, tmp_path):
    model, panel, expected = industry
    frame = panel.to_frame(model) if data == "firm_rows" else panel.to_counts(model)
    frame.to_csv(tmp_path / "firms.csv", sep=";", index=False)
    for _ in range(2):
        found = command.result(MODEL, f"data={data} data.path=firms.csv estimator.tol=1e-9")
        assert_close(found["theta"], expected.theta, 1e-5)
        assert_close(found["loglik"], expected.loglik, 1e-6)
        assert not found["warnings"]


def test_a_plain_table_points_to_the_two_layouts(command):
    assert "data=firm_counts" in command.refusal(MODEL, "data=table data.path=firms.csv")


def test_an_industry_is_an_argument_of_ones_own_model(command, tmp_path):
    (tmp_path / "shops.py").write_text(
        "from industries import entry\n"
        "def model(firms):\n"
        "    return entry((firms.most, firms.entrants)).model\n"
    )
    firms = "+model.firms={_target_:ddc_torch.Firms,most:3,entrants:2}"
    command.result("model=custom model._target_=shops.model data.n_units=100", firms)
    assert "up to 3 firms, 2 potential entrants" in command.out


@pytest.mark.thorough
def test_gradient_steps_reach_the_maximum(industry, command, tmp_path):
    model, panel, _ = industry
    panel.to_counts(model).to_csv(tmp_path / "firms.csv", index=False)
    data = "data=firm_counts data.path=firms.csv data.exits=exits data.entries=entries"
    steps = "trainer=gradient trainer.optimizer=lbfgs estimator.initial_state=conditional"
    found = command.result(MODEL, data, steps)
    best = ddc.estimate(model, panel, equation="epl", initial_state="conditional")
    assert_close(found["loglik"], best.loglik, 1e-3)
