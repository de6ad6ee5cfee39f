import numpy as np
import pytest
from cases import FIRM, assert_close, firms

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, DegenerateFitWarning, IdentificationError

quiet = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
ONE = firms(theta=[0.8, 0.3, 2])
PANEL = ddc.simulate(ONE, 400, 8)


@quiet
@pytest.mark.parametrize("n_types", [1, 2])
@pytest.mark.parametrize(("scale", "centre"), [(1, 2015), (1e-6, 0), (1e5, 1e4), (1e-3, -500)])
def test_a_features_units_and_centre_do_not_matter(n_types, scale, centre):
    model = firms() if n_types == 2 else ONE
    panel, options = ddc.simulate(model, 500, 10), {"tol": 1e-8, "n_starts": 1}
    moved = FIRM | {"profit": lambda x, a: a["active"] * scale * (x.z + centre)}
    plain = ddc.estimate(model, panel, **options)
    other = ddc.estimate(firms(moved, n_types=n_types), panel, **options)
    assert other.converged and other.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert_close(other.theta[:, 0] * scale, plain.theta[:, 0], 1e-6)
    assert_close(other.standard_errors()[0] * scale, plain.standard_errors()[0], 1e-6)


@quiet
def test_a_feature_that_acts_only_through_the_future_is_estimated():
    """Being in pays next period, whatever is then done."""
    later = firms(FIRM | {"fixed": lambda x, a: -x.lag + 0 * a.index}, n_types=1)
    found, plain = ddc.estimate(later, PANEL), ddc.estimate(ONE, PANEL)
    assert_close(found.theta[0, 1] * 0.9, plain.theta[0, 1], 1e-5)


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (lambda x, a: 0.9 * a["active"] - x.lag, "feature 'extra' never favours"),
        (lambda x, a: x.z + 0 * a.index, "feature 'extra' never favours"),
        (lambda x, a: x.lag + 0 * a.index, "features 'fixed', 'extra' are collinear"),
        (lambda x, a: a["active"] * (2000 + x.z), "features 'profit', 'fixed', 'extra' are"),
    ],
)
def test_every_feature_of_a_flat_direction_is_named(extra, named):
    with pytest.raises(IdentificationError, match=named):
        ddc.estimate(firms(FIRM | {"extra": extra}, n_types=1), PANEL)


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
def test_a_combination_that_runs_off_marks_all_its_parameters():
    """Nobody leaves, so only the sum of the two costs is determined."""
    model = firms(theta=[0.5, -60, 61], beta=0.0)
    panel = ddc.simulate(model, 400, 4, first_states=np.arange(400) % 10)
    with pytest.warns(DegenerateFitWarning, match="'fixed'.*'entry'"):
        result = ddc.estimate(model, panel, initial_state="conditional")
    assert result.standard_errors().isnan().tolist() == [False, True, True]
    assert result.theta[0, 1:].sum() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
def test_the_bootstrap_gives_no_error_in_a_flat_direction():
    def utility(theta, x, a):
        return a["active"] * (theta.price * theta.size * x.z - theta.entry * (1 - x.lag))

    model = firms(None, utility=utility, parameters={"price": 1.0, "size": 1.0, "entry": 1.0})
    result = ddc.estimate(model, PANEL, tol=1e-4)
    for errors in (result.standard_errors, lambda: ddc.bootstrap(result, 3)):
        with pytest.raises(IdentificationError, match="do not identify 'price', 'size'"):
            errors()


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_the_bootstrap_refuses_a_mixture_that_one_period_cannot_identify():
    features = {"in": lambda x, a: a["active"]}
    model = firms(features, beta=0.0, theta=[[1.0], [-1.0]])
    panel = ddc.simulate(model, 500, 1)
    result = ddc.estimate(model, panel, initial_state="conditional", init=model)
    for errors in (result.standard_errors, lambda: ddc.bootstrap(result, 3)):
        with pytest.raises(IdentificationError, match="do not identify"):
            errors()


@quiet
def test_few_units_draw_a_caution():
    result = ddc.estimate(ONE, ddc.simulate(ONE, 8, 300))
    with pytest.warns(DataWarning, match='only 8 units.*kind="hessian"') as caught:
        text = result.summary()
    assert caught[0].filename == __file__ and "only 8 units" in " ".join(text.split())
    assert result.standard_errors("hessian").isfinite().all()
    assert ddc.estimate(ONE, ddc.simulate(ONE, 40, 30)).standard_errors().isfinite().all()
