"""Demand with continuous prices, against a very fine grid and finite differences."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch
from fine_grid import FineGrid
from scipy.special import logsumexp, softmax

import ddc_torch as ddc
from ddc_torch.demand import build, elasticities, price_change, study
from ddc_torch.errors import ConvergenceWarning, OptionError, SizeError
from ddc_torch.models import BrandChoice
from ddc_torch.runs.cli import main

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")

MEAN, SHOCKS = np.array([3.0, 2.6]), np.array([[0.03, 0.008], [0.008, 0.02]])
FLEETING, PERSISTENT = np.array([[0.5, 0.2], [-0.1, 0.4]]), np.array([[0.9, 0.03], [-0.05, 0.85]])
THETA, PI = np.array([[1.4, -3.0, 1.5], [0.0, -1.5, 0.4]]), np.array([0.6, 0.4])
POLICY = {"add": {"a": 0.8}, "multiply": {"b": 1.1}}
"""The tax is four of the fleeting prices' standard deviations."""


def two_brands(slopes=FLEETING, beta=0.95, **options):
    prices = {"mean": MEAN, "persistence": slopes, "shock_covariance": SHOCKS}
    options = {"theta": THETA, "pi": PI} | options
    return BrandChoice(["a", "b"], prices, beta, n_grid=None, **options)


class Twin(FineGrid):
    """Its theta is followed by each brand's factor and added amount."""

    def __init__(self, slopes=FLEETING, beta=0.95, n=25, centre=MEAN):
        spread = np.sqrt(scipy.linalg.solve_discrete_lyapunov(slopes, SHOCKS).diagonal())
        axes = centre[:, None] + spread[:, None] * np.linspace(-5.5, 5.5, n)
        mean, root = lambda x, _: centre + (x - centre) @ slopes.T, np.linalg.cholesky(SHOCKS)
        super().__init__(axes, mean, root, self.paid, beta)

    @staticmethod
    def paid(theta, x):
        return (
            [theta[0], 0] + theta[1] * (x * theta[3:5] + theta[5:]) + theta[2] * np.eye(2)[:, None]
        )

    def market(self, theta, factors=(1, 1), amounts=(0, 0)):
        """The long-run mass, the choice values, V with its level, and the shares."""
        theta = np.concatenate([theta, factors, amounts])
        relative, mass = self.values(theta), self.ergodic(theta)
        worth = self.choice_values(theta, self.points, self.moves, relative)
        values = relative + (logsumexp(worth, 2) - relative).mean() / (1 - self.beta)
        return mass, worth, values, np.einsum("lp,lpa->a", mass, softmax(worth, 2))

    def figures(self, thetas, pi):
        """Elasticities, the shares after the policy, and its cost, overall and by type."""
        shares, after, cost = [], [], []
        for theta in thetas:
            mass, worth, values, before = self.market(theta)
            today = [softmax(worth + theta[1] * 0.01 * self.points * j, 2) for j in np.eye(2)]
            short = [np.einsum("lp,lpa->a", mass, ccp) for ccp in today]
            long = [self.market(theta, 1 + 0.01 * j)[3] for j in np.eye(2)]
            shares.append(np.array([[before] * 2, short, long]).transpose(0, 2, 1))
            *_, taxed_values, taxed = self.market(theta, (1, 1.1), (0.8, 0))
            after.append(taxed)
            cost.append((mass * (values - taxed_values)).sum() / -theta[1])
        shares, after, cost = (
            np.array([np.tensordot(pi, x, 1), *x]) for x in (shares, after, cost)
        )
        return np.concatenate(
            [100 * (shares[:, 1:] / shares[:, :1] - 1).ravel(), after.ravel(), cost]
        )


def computed(source, errors=False, **options):
    change, column = (
        price_change(source, **POLICY, **options),
        "std_error" if errors else "estimate",
    )
    tables = (
        elasticities(source, **options).table[column],
        change.shares["after_std_error" if errors else "after"],
        change.compensating_variation[column],
    )
    return np.concatenate(tables)


@pytest.fixture(scope="module")
def result():
    model = two_brands(theta=THETA[:1], pi=[1.0])
    return ddc.estimate(model, ddc.simulate(model, 150, 20, seed=0))


@pytest.mark.parametrize(
    ("slopes", "beta", "n", "rtol"),
    [
        (FLEETING, 0.95, 25, 2e-4),
        pytest.param(PERSISTENT, 0.999, 31, 3e-3, marks=pytest.mark.thorough),
    ],
)
def test_figures_match_a_fine_grid(slopes, beta, n, rtol):
    expected = Twin(slopes, beta, n).figures(THETA, PI)
    np.testing.assert_allclose(computed(two_brands(slopes, beta)), expected, rtol=rtol)


def test_a_declared_degree_does_not_limit_the_figures():
    np.testing.assert_allclose(computed(two_brands(degree=1)), computed(two_brands()), rtol=1e-3)


def test_errors_match_finite_differences_on_the_fine_grid(result):
    twin, theta = Twin(n=19), result.theta.numpy()
    ends = [[twin.figures(theta + h, [1]), twin.figures(theta - h, [1])] for h in 1e-4 * np.eye(3)]
    jacobian = -np.diff(ends, axis=1)[:, 0].T / 2e-4
    expected = np.sqrt(np.diag(jacobian @ result.covariance().numpy() @ jacobian.T))
    np.testing.assert_allclose(computed(result, errors=True), expected, rtol=2e-3)
    np.testing.assert_allclose(computed(result), twin.figures(theta, [1]), rtol=2e-4)


def test_draws_agree_with_the_delta_method(result):
    delta, drawn = (
        price_change(result, **POLICY, kind=kind, n_draws=30).compensating_variation
        for kind in ("delta", "draws")
    )
    np.testing.assert_allclose(drawn["estimate"], delta["estimate"], rtol=1e-4)
    np.testing.assert_allclose(drawn["std_error"], delta["std_error"], rtol=0.4)


def test_an_equal_tax_on_every_brand_costs_its_present_value(result):
    change = price_change(result, add={"a": 0.1, "b": 0.1})
    np.testing.assert_allclose(change.compensating_variation, [[0.1 / 0.05, 0]] * 2, atol=1e-6)
    np.testing.assert_allclose(change.shares["change"], 0, atol=1e-9)


def with_prices(model, slopes, **options):
    law = slopes, np.linalg.cholesky(SHOCKS), MEAN - FLEETING @ MEAN
    return model.with_states(ddc.states.Continuous(["price_a", "price_b"], *law, **options))


@pytest.mark.thorough
def test_errors_take_in_an_estimated_price_process(result):
    free = ddc.estimate(with_prices(result.model, ddc.Free(FLEETING)), result.panel)
    theta, intercept = free.theta[0].numpy(), MEAN - FLEETING @ MEAN

    def figures(theta):
        slopes = theta[3:].reshape(2, 2)
        mean = np.linalg.solve(np.eye(2) - slopes, intercept)
        return Twin(slopes, n=19, centre=mean).figures([theta[:3]], [1])

    jacobian = (
        np.array([figures(theta + h) - figures(theta - h) for h in 1e-5 * np.eye(7)]).T / 2e-5
    )
    expected = np.sqrt(np.diag(jacobian @ free.covariance().numpy() @ jacobian.T))
    np.testing.assert_allclose(computed(free), figures(theta), rtol=1e-3)
    np.testing.assert_allclose(computed(free, errors=True), expected, rtol=0.01)


def test_polynomials_take_the_place_of_a_network():
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh())
    model = with_prices(two_brands(), FLEETING, basis=network)
    np.testing.assert_allclose(elasticities(model).table, elasticities(two_brands()).table, 1e-6)


def test_prices_that_follow_the_choice_are_refused():
    with pytest.raises(OptionError, match="exogenous prices"):
        elasticities(with_prices(two_brands(), FLEETING, shift={"a": 0.1}))


def test_figures_that_cannot_settle_are_warned_of(monkeypatch):
    monkeypatch.setattr("ddc_torch.demand.refinement._FIRST_SIZE", 3)
    monkeypatch.setattr("ddc_torch.demand.refinement._MOST_WORK", 0)
    with pytest.warns(ConvergenceWarning, match=r"have not settled: one still moved by [\d.]+%"):
        elasticities(two_brands(PERSISTENT, 0.999))


@pytest.mark.thorough
def test_the_basis_grows_until_the_figures_settle(monkeypatch):
    expected = computed(two_brands(PERSISTENT, theta=THETA[:1], pi=[1.0]))
    monkeypatch.setattr("ddc_torch.demand.refinement._FIRST_SIZE", 3)
    found = computed(two_brands(PERSISTENT, theta=THETA[:1], pi=[1.0]))
    np.testing.assert_allclose(found, expected, rtol=0.02)


def purchases(constant=False, n_brands=3):
    """60 households with 12 trips each, and a display."""
    rng, brands = np.random.default_rng(0), np.array([f"b{j}" for j in range(n_brands)])
    prices, display = rng.normal(3, 0.3, (720, n_brands)), rng.random((720, n_brands)) < 0.2
    prices[:, 1] = 2.9 if constant else prices[:, 1]
    chosen = (display - 2 * prices + rng.gumbel(size=prices.shape)).argmax(1)
    columns = [f"{kind}.{brand}" for kind in ("price", "display") for brand in brands]
    frame = pd.DataFrame(np.hstack([prices, display]), columns=columns)
    frame = frame.assign(id=np.arange(720) // 12, choice=brands[chosen])
    return ddc.Purchases.from_wide(frame, attributes=["display"], fixed_prices=["b1"] * constant)


def test_a_constant_price_and_attributes_give_what_a_fine_grid_does():
    continuous, on_grid = (
        ddc.estimate(*build(purchases(constant=True), **options), initial_state="conditional")
        for options in ({"prices": "continuous"}, {"prices": "var", "n_grid": 15})
    )
    assert continuous.model.cloud.names == ("price_b0", "price_b2")
    assert ((continuous.theta - on_grid.theta) / on_grid.standard_errors()).abs().max() < 0.01
    np.testing.assert_allclose(elasticities(continuous).table, elasticities(on_grid).table, 0.01)


def test_build_keeps_its_grid_unless_asked_or_refused(monkeypatch):
    data = purchases(n_brands=7)
    assert build(data)[0].cloud is None
    assert not build(data, prices="continuous")[0].price_process.independent
    model, _ = build(data, degree=2)
    assert model.price_process.independent and len(model.cloud.resolution.exponents) == 36
    for options in ({"n_grid": 3}, {"snap": True}):
        with pytest.raises(OptionError, match="is for a grid"):
            build(data, prices="continuous", **options)
    monkeypatch.setattr("ddc_torch.support.memory_limits._tightest", lambda _: (3e7, "there is"))
    assert build(data)[0].price_process.n_grid == (None,) * 7
    with pytest.raises(SizeError, match='without a grid, give prices="continuous"'):
        build(data, n_grid=4)
    with pytest.raises(SizeError, match="without a grid, give n_grid=None"):
        ddc.models.Cola()


@pytest.mark.thorough
def test_a_simulated_study_reports_its_basis_and_the_real_prices(tmp_path):
    design = two_brands(theta=THETA[:1], pi=[1.0])
    panel = ddc.simulate(design, 100, 10, seed=1)
    found = study(panel, tmp_path, types=1, design=design)
    means = [float(panel.exact[name].mean()) for name in ("price_a", "price_b")]
    assert found.tables["shares"]["mean_price"].tolist() == pytest.approx(means)
    text = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "Prices are continuous, with no grid, and follow a VAR(1)." in text
    assert found.results["All households"][1].approximation.basis in text


@pytest.mark.thorough
def test_catsup_agrees_with_its_grid(data_dir):
    """One price is 11 standard deviations out, and moves nothing. Nothing may warn."""
    data = ddc.Purchases.from_wide(pd.read_csv(data_dir / "scanner" / "catsup.csv"))
    continuous, on_grid = (
        elasticities(ddc.estimate(*build(data, **options), initial_state="conditional")).table
        for options in ({"prices": "continuous"}, {"prices": "var", "n_grid": 7})
    )
    assert ((continuous - on_grid)["estimate"].abs() < 0.3 * on_grid["std_error"]).all()


@pytest.mark.thorough
def test_margarine_goes_from_its_file_to_a_tax(data_dir, tmp_path, monkeypatch, capsys):
    """Its prices are skewed, and one is 49 standard deviations out. Nothing may warn."""
    frame = pd.read_csv(data_dir / "scanner" / "margarine.csv")
    data = ddc.Purchases.from_wide(frame, household="hhid", prices=list(frame.columns[2:]))
    result, on_grid = (
        ddc.estimate(*build(data, 1, prices=prices), initial_state="conditional")
        for prices in ("continuous", "var")
    )
    assert result.approximation.settled
    # Two points for each price are a rough, but independent, approximation of the same model.
    assert ((result.theta - on_grid.theta) / result.standard_errors()).abs().max() < 0.5
    own, tax = elasticities(result).own(), price_change(result, add={"PPk_Stk": 0.1})
    np.testing.assert_allclose(
        own["estimate"], elasticities(on_grid, kind=None).own()["estimate"], 0.1
    )
    assert own["std_error"].between(0.1, 0.8).all()
    shares, money = tax.shares.loc["all"], tax.compensating_variation.loc["all"]
    np.testing.assert_allclose(shares["before"], data.shares()["share"][shares.index], atol=0.025)
    # The tax costs less than if nobody switched, and more than what those who stay pay.
    assert shares.at["PPk_Stk", "after"] < money["estimate"] / 10 < shares.at["PPk_Stk", "before"]

    monkeypatch.chdir(tmp_path)
    frame.to_csv("margarine.csv", index=False)
    arguments = (
        "experiment=brand_choice data.path=margarine.csv data.household=hhid output=run "
        f"data.prices=[{','.join(data.brands)}] model.prices=continuous demand.add={{PPk_Stk:0.1}}"
    )
    assert main(arguments.split()) == 0
    assert "Warning" not in "".join(capsys.readouterr())
    report = (tmp_path / "run" / "report" / "report.md").read_text(encoding="utf-8")
    assert (
        f"| Compensating variation | {money['estimate']:.3f} ({money['std_error']:.3f})" in report
    )
