"""Tables of fit and reports on panels with empty cells or misreported choices."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import ddc_torch as ddc
from ddc_torch import states as S
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.cells import Cells

ROLES = {"unit": "unit", "time": "time", "action": "action"}
MATRIX = np.array([[0.9, 0.1], [0.25, 0.75]])
MEASURES = {"z": lambda x, a: x.z, "both": lambda x, a: x.position_of("z") * a["work"]}


def model_of(**options):
    variables = [S.LaggedAction(), S.Markov("z", [[0.7, 0.3], [0.4, 0.6]])]
    features = {
        "c": lambda x, a: a["work"],
        "z": lambda x, a: a["work"] * x.z,
        "habit": lambda x, a: a["work"] * x.lag,
    }

    def pay(theta, x, a):
        return torch.distributions.Normal(1 + x.z + a["work"], 1.0)

    options = {"beta": 0.9, "theta": [-1.0, 1.0, 1.0], "outcomes": {"pay": pay}} | options
    return ddc.Model(variables, ["home", "work"], features, **options)


@pytest.fixture(scope="module")
def holes():
    model, rng = model_of(), np.random.default_rng(1)
    frame = ddc.simulate(model, 1500, 5).to_frame(model)
    for name in ("lag", "z", "action"):
        frame[name] = frame[name].mask((rng.random(len(frame)) < 0.3) & (frame.time > 0))
    panel = ddc.Panel.from_frame(frame, **ROLES, model=model, missing="integrate")
    return ddc.estimate(model, panel, initial_state="conditional")


@pytest.fixture(scope="module")
def reports():
    model = model_of(misreport=MATRIX)
    return ddc.estimate(model, ddc.simulate(model, 1500, 5), initial_state="conditional")


def tables(result, measures=None, panel=None):
    return (
        result.fit_paths(measures, panel).rename(columns={"se": "std_error"}),
        result.fit_outcomes(panel),
        result.fit_transitions(panel),
    )


def test_observed_means_are_over_the_cells_that_are_seen(holes):
    frame = holes.panel.to_frame(holes.model)
    work = (frame.action == "work").astype(float).where(frame.action.notna())
    paths, outcomes, moves = tables(holes, MEASURES)
    for name, values in (("work", work), ("z", frame.z), ("both", frame.z * work)):
        assert np.allclose(paths.loc[name, "observed"], values.groupby(frame.time).mean())
        assert paths.loc[name, "units"].tolist() == values.groupby(frame.time).count().tolist()
    at_home = frame[frame.action == "home"].groupby("time").pay.mean()
    assert np.allclose(outcomes.loc[("pay", "home"), "observed"], at_home)
    after_home = work[work.groupby(frame.unit).shift() == 0].groupby(frame.time).mean()
    assert np.allclose(moves.loc[("home", "work"), "observed"], after_home)


def test_no_table_depends_on_the_placeholders(holes):
    panel, space = holes.panel, holes.model.space
    cells = Cells.of(panel, space)
    other = torch.from_numpy(np.where(cells.unseen, 1, cells.values))
    state = space.encode(dict(zip(space.names, other.T, strict=False)))
    changed = replace(panel, state=state, action=other[:, 2:])
    for first, second in zip(
        tables(holes, MEASURES), tables(holes, MEASURES, changed), strict=True
    ):
        assert np.allclose(first, second, equal_nan=True)


@pytest.mark.parametrize("name", ["holes", "reports"])
def test_the_true_model_fits(name, request):
    for table in tables(request.getfixturevalue(name)):
        assert ((table.observed - table.predicted).abs() < 3.5 * table.std_error).all()


def test_reports_are_compared_with_predicted_reports(reports):
    first = reports.panel.state[reports.panel.first_rows]
    ccp = ddc.solve(reports.model).ccp.reshape(-1, 2)[first].mean(0).numpy()
    assert np.allclose(reports.fit_paths().predicted.xs(0, level=1), ccp @ MATRIX)
    lag = reports.fit_paths({"lag": lambda x, a: x.lag}).loc["lag"]
    assert lag.units.tolist() == [1500, 0, 0, 0, 0]
    with pytest.raises(OptionError, match="only reports"):
        reports.fit_paths(MEASURES)


def test_figures_and_summaries_count_only_what_is_seen(holes, reports):
    frame = holes.panel.to_frame(holes.model).dropna(subset=["z", "action"])
    points = holes.plot_fit("z").axes[0].lines[1]
    assert np.allclose(points.get_ydata(), (frame.action == "work").groupby(frame.z).mean())
    count = f"{holes.panel.unseen_actions.sum():,}"
    assert f"({count} unseen actions" in " ".join(str(holes.summary()).split())
    assert f"Unseen choices & {count}" in ddc.latex_table(holes)
    assert "'lag' follows from the true choices" in str(reports.summary())


def test_saving_keeps_the_holes_and_the_true_actions(reports, tmp_path):
    reports.save(tmp_path / "fit")
    panel = ddc.load(tmp_path / "fit", model=reports.model).panel
    assert torch.equal(panel.unseen, reports.panel.unseen)
    assert torch.equal(panel.true_actions, reports.panel.true_actions)


def test_reported_wages_mix_the_true_actions():
    def wage(theta, x, a):
        return torch.distributions.Normal(0.2 * x.z, 0.3 * a["work"])

    model = model_of(misreport=MATRIX, outcomes={"wage": wage}, theta=[-1.5, 0.2, 0.5])
    result = ddc.estimate(model, ddc.simulate(model, 5000, 3), initial_state="conditional")
    assert ((result.theta - model.theta).abs() < 3 * result.standard_errors()).all()
    table = result.fit_outcomes(ddc.simulate(result.model, 50_000, 3, seed=4))
    assert {"home", "work"} <= {*table.index.get_level_values("action")}
    assert ((table.observed - table.predicted).abs() < 3.5 * table.std_error).all()


@pytest.mark.thorough
def test_the_test_of_types_runs_on_waves():
    model = model_of(
        outcomes=None, n_types=2, theta=[[-2.0, 1.0, 1.0], [1.0, 1.0, 1.0]], shared=["z", "habit"]
    )
    frame = ddc.simulate(model, 400, 9).to_frame(model)
    frame["action"] = frame.action.mask(np.random.default_rng(1).random(len(frame)) < 0.1)
    panel = ddc.Panel.from_frame(
        frame[frame.time % 2 == 0], **ROLES, model=model, missing="integrate"
    )
    fits = [
        ddc.estimate(model.with_parameters(n_types=k), panel, initial_state="stationary_ml")
        for k in (1, 2)
    ]
    test = ddc.likelihood_ratio_test(*fits, n_draws=4, n_starts=2)
    assert test.p_value <= 1 / 4 and float(test.draws.max()) < 15 < test.statistic
