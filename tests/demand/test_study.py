"""The whole study, through to its report."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import ddc_torch as ddc
from ddc_torch.demand import figures, study
from ddc_torch.errors import DDCWarning, DegenerateFitWarning, FileError, SolverError


def report(folder):
    """The report's text, once every file that it links to is known to be there."""
    text = (folder / "report.md").read_text(encoding="utf-8")
    links = re.findall(r"(?<!\\)\]\((.*?)\)", text)
    assert sorted([*links, "report.md"]) == sorted(path.name for path in folder.iterdir())
    assert not re.search(r"\bnan\b", text)
    return text


def z_scores(found, n_types):
    """The errors of the overall elasticities and welfare, in standard errors."""
    scores = []
    for name in ("elasticities", "compensating_variation"):
        ours = found.tables[name].xs(("All households", n_types)).loc["all"]
        truth = found.tables[f"true_{name}"].loc["all"]
        scores.append(np.atleast_1d((ours["estimate"] - truth["estimate"]) / ours["std_error"]))
    return np.abs(np.concatenate(scores))


@pytest.mark.thorough
def test_a_simulated_design_is_recovered_and_one_type_is_biased(small_design, tmp_path):
    panel = ddc.simulate(small_design, 300, 40, seed=0)
    found = study(panel, tmp_path, design=small_design, types=2, add={"a": 0.25})
    assert z_scores(found, 2).max() < 3.5 < z_scores(found, 1).max()
    text = report(tmp_path)
    assert "The data are simulated" in text
    assert "Bias" in text
    assert "In detail: M = 2" in text
    written = pd.read_csv(tmp_path / "compensating_variation.csv")
    np.testing.assert_allclose(written["estimate"], found.tables["compensating_variation"].estimate)


@pytest.mark.thorough
def test_groups_are_estimated_apart_and_names_stay_text(wide_frame, tmp_path):
    frame = wide_frame(["=1+1", "<b>$x^$|", "[c](d)"])
    frame["region"] = np.where(frame["id"] < 30, "../north", "*south*")
    purchases = ddc.Purchases.from_wide(frame)
    found = study(purchases, tmp_path, types=1, by="region", n_grid=2)
    for label, part in purchases.split("region").items():
        alone = ddc.estimate(*ddc.demand.build(part, n_grid=2), initial_state="conditional")
        assert found.results[label][1].loglik == pytest.approx(alone.loglik)
    text = report(tmp_path)
    assert "<b>" not in text
    assert "simulated" not in text
    assert ",=1+1" not in (tmp_path / "elasticities.csv").read_text()


def test_the_first_states_option_is_passed_on(wide_frame, tmp_path):
    purchases = ddc.Purchases.from_wide(wide_frame())
    found = study(purchases, tmp_path, types=1, n_grid=2, initial_state="correlated")
    assert found.results["All households"][1].initial_state == "correlated"


def test_a_failed_fit_and_a_refused_figure_are_reported(wide_frame, tmp_path):
    def estimator(model, panel, **options):
        if model.n_types == 2:
            raise SolverError("It broke down.")
        return ddc.estimate(model, panel, **options)

    purchases = ddc.Purchases.from_wide(wide_frame(alpha=1.0))
    with pytest.warns(DDCWarning) as caught:
        found = study(purchases, tmp_path, types=2, n_grid=2, estimator=estimator)
    assert [warning.category for warning in caught] == [DegenerateFitWarning, DDCWarning]
    assert list(found.results["All households"]) == [1]
    text = report(tmp_path)
    assert "M = 2: Left out: It broke down." in text
    assert "| Compensating variation | not given | not given |" in text


def test_an_unconverged_fit_has_no_standard_errors(wide_frame, tmp_path):
    purchases, hasty = ddc.Purchases.from_wide(wide_frame()), partial(ddc.estimate, max_iter=1)
    with pytest.warns(DDCWarning):
        found = study(purchases, tmp_path, types=1, n_grid=2, estimator=hasty)
    assert found.tables["elasticities"]["std_error"].isna().all()
    assert "| NO |" in report(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": 0}, "positive integer"),
        ({"benchmark": 4}, "types studied"),
        ({"add": {"z": 1}}, "no brand 'z'"),
        ({"cuts": [1]}, "needs by="),
        ({"errors": "none"}, "Choose"),
        ({"n_types": 2}, "types=K"),
    ],
)
def test_bad_options_are_refused_before_any_estimate(wide_frame, tmp_path, options, message):
    with pytest.raises(ddc.DDCError, match=message):
        study(ddc.Purchases.from_wide(wide_frame()), tmp_path, estimator=None, **options)


def test_an_unwritable_directory_is_refused_before_any_estimate(wide_frame, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FileError, match="cannot be written"):
        study(ddc.Purchases.from_wide(wide_frame()), tmp_path / "file" / "report", estimator=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
@pytest.mark.parametrize("name", ["catsup", "yogurt"])
def test_scanner_panels_run_through_to_the_report(scanner, tmp_path, name):
    found = study(scanner(name), tmp_path, types=3, beta=0.99)
    assert found.tables["fits"]["converged"].tolist() == [True] * 3
    assert found.tables["fits"]["loglik"].is_monotonic_increasing
    assert found.tables["elasticities"].xs("all", level="type").notna().all(axis=None)
    report(tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
def test_margarine_runs_by_income_group(data_dir, tmp_path):
    frame = pd.read_csv(data_dir / "scanner" / "margarine.csv")
    households = pd.read_csv(data_dir / "scanner" / "margarine_households.csv")
    margarine = ddc.Purchases.from_wide(
        frame, household="hhid", prices=list(frame.columns[2:]), households=households
    )
    found = study(margarine, tmp_path, types=2, by="Income", cuts=[20, 35])
    assert found.tables["fits"]["converged"].tolist() == [True] * 6
    assert "2 points each, which gives 10,240 states" in report(tmp_path)


@pytest.mark.slow
def test_cola_is_recovered(tmp_path):
    design, tax = ddc.models.Cola(n_grid=3), {"Coke Regular": 0.25, "Pepsi Regular": 0.25}
    found = study(ddc.simulate(design, 400, 63), tmp_path, design=design, types=[1, 5], add=tax)
    assert z_scores(found, 5).max() < 3.5 < z_scores(found, 1).max()


def test_groups_show_their_prices_share_a_scale_and_label_each_warning(wide_frame, tmp_path):
    frame = wide_frame()
    purchases = ddc.Purchases.from_wide(frame.assign(region=np.where(frame["id"] < 8, "n", "s")))
    with pytest.warns(ddc.DataWarning, match="units") as caught:
        found = study(purchases, tmp_path, types=1, by="region", n_grid=2)
    assert [str(w.message).count(f"{found.groups[0].label}, M = 1: ") for w in caught] == [1]
    written = pd.read_csv(tmp_path / "price_process.csv")
    assert written["n_pairs"].tolist() == [88] * 3 + [572] * 3
    np.testing.assert_allclose(written["mean"][:3], frame.iloc[:96, :3].mean())
    assert f"| {written['persistence'][0]:.3f} | {written['shock_sd'][0]:.3g} | 88 |" in report(
        tmp_path
    )
    small, large = figures.welfare(found).axes
    assert small.get_ylim() == large.get_ylim()


@pytest.mark.parametrize("kind", ["delta", "draws"])
def test_a_figure_gives_each_warning_of_its_errors_once(wide_frame, kind):
    model, panel = ddc.demand.build(ddc.Purchases.from_wide(wide_frame()[:96]), n_grid=2)
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, panel, initial_state="conditional")
    for figure in (ddc.demand.elasticities, partial(ddc.demand.price_change, add={"a": 0.1})):
        with pytest.warns(ddc.DataWarning, match="units") as caught:
            figure(result, kind=kind, n_draws=3)
        assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.*units")
def test_a_group_with_too_few_prices_is_named(wide_frame, tmp_path):
    def run(households):
        frame = wide_frame()
        frame["region"] = np.where(frame["id"] < households, "n", "s")
        purchases = ddc.Purchases.from_wide(frame[(frame.index % 12 < 6) | (frame["id"] >= 5)])
        study(purchases, tmp_path, types=1, by="region", n_grid=2, prices="var")

    with pytest.warns(ddc.DataWarning, match="n: only 25 pair"):
        run(5)
    assert "only 25 pair" in report(tmp_path)
    with pytest.raises(ddc.DDCError, match="n: only 5 pair"):
        run(1)
