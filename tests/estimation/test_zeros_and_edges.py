"""Outcomes and laws at the edge of their range: the right estimate, or a remedy that works.

tests/random_models/test_random_edges.py holds more families to an independent likelihood.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logit
from torch import distributions as D

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning, DataWarning, DDCWarning, ModelError

pytestmark = pytest.mark.filterwarnings("error")
S = ddc.states
RNG = np.random.default_rng(3)
N = 480
SHOPS = pd.DataFrame({"shop": np.arange(N) // 4, "week": np.arange(N) % 4})
SHOPS["size"] = SHOPS.shop % 3
OPEN = RNG.random(N) < 0.55
SHOPS["choice"] = np.where(OPEN, "open", "shut")
SALES, COUNTS = RNG.normal(3, 0.5, N), RNG.poisson(2.0, N)
COINS = 1.0 * (RNG.random(N) < 0.35)


def shop(outcome, **parameters):
    margin = {"margin": lambda x, a: a["open"]}
    options = {"outcomes": {"y": outcome}, "parameters": parameters, "beta": 0.9}
    return ddc.Model([S.Trait("size", [0, 1, 2])], ["shut", "open"], margin, **options)


def read(model, frame):
    return ddc.Panel.from_frame(frame, unit="shop", time="week", action="choice", model=model)


def fit(model, y, **options):
    panel = read(model, SHOPS.assign(y=y))
    return ddc.estimate(model, panel, initial_state="conditional", **options)


def values(result):
    return dict(zip(result.names, result.theta[0].tolist(), strict=True))


def by_action(theta, x, a):
    return D.Bernoulli(a.select([theta.shut, theta.open]))


def test_a_rate_of_zero_has_the_closed_form_and_its_error_and_works_under_torch_func():
    model = shop(lambda theta, x, a: D.Poisson(theta.b.exp() * a["open"]), b=-1.0)
    result = fit(model, COUNTS * OPEN)
    assert values(result) == pytest.approx(
        {"margin": logit(OPEN.mean()), "b": np.log(COUNTS[OPEN].mean())}, abs=1e-7
    )
    assert result.standard_errors("hessian")[1] == pytest.approx(COUNTS[OPEN].sum() ** -0.5)
    assert result.predict().outcomes.y.to_numpy() == pytest.approx(COUNTS[OPEN].mean() * OPEN)

    def loglik(theta):
        options = {"initial_state": "conditional"}
        return torch.func.functional_call(model, {"theta": theta}, (result.panel,), options)

    hessian = torch.func.jacrev(torch.func.grad(loglik))(result.theta)[0, 1, 0, 1]
    assert hessian.item() == pytest.approx(-COUNTS[OPEN].sum())


@pytest.mark.parametrize("bounds", [None, {"shut": (0, 1), "open": (0, None)}])
def test_an_estimate_on_the_edge_is_at_a_bound_through_saving_and_the_bootstrap(bounds, tmp_path):
    model = shop(by_action, shut=0.5, open=0.5).constrain(bounds=bounds)
    result, share = fit(model, COINS * OPEN), COINS[OPEN].mean()
    assert values(result) == pytest.approx(
        {"margin": logit(OPEN.mean()), "shut": 0, "open": share}, abs=1e-7
    )
    result.save(tmp_path / "edge.ddc")
    for each in (result, ddc.load(tmp_path / "edge.ddc", model=model)):
        assert each.to_frame(None).note.tolist() == ["", "at a bound", ""]
        with pytest.warns(DDCWarning, match="no standard error for 'shut'"):
            error = each.standard_errors("hessian")[2]
        assert error == pytest.approx((share * (1 - share) / OPEN.sum()) ** 0.5)
    assert ddc.bootstrap(result, 30).standard_errors()[2] == pytest.approx(error, rel=0.5)
    # The bound that was added does not stand in the way of the edge itself.
    assert (
        result.model.with_parameters({"shut": 0.0}).constrain(fixed={"shut": 0.0}).theta[0, 1] == 0
    )


def test_an_edge_of_two_parameters_is_named_and_the_remedy_cures_it():
    def linear(theta, x, a):
        return D.Bernoulli(theta.open - theta.less * a["shut"])

    with pytest.warns(ConvergenceWarning, match="edge of where outcome 'y'.*'open', 'less'"):
        assert not fit(shop(linear, open=0.5, less=0.1), COINS * OPEN).converged
    assert fit(shop(by_action, shut=0.4, open=0.5), COINS * OPEN).converged


def test_a_range_that_moves_with_theta_does_not_pass_for_converged():
    model = shop(lambda theta, x, a: D.Uniform(0 * theta.top, theta.top), top=9.0)
    with pytest.warns(ConvergenceWarning, match="edge of where outcome 'y'.*'top'"):
        assert not fit(model, SALES).converged


@pytest.mark.parametrize(
    "family",
    [
        D.Poisson,
        D.Bernoulli,
        lambda chance: D.Bernoulli(logits=chance.logit()),
        lambda chance: D.Binomial(3, chance),
        lambda chance: D.Binomial(3, logits=chance.logit()),
        lambda chance: D.NegativeBinomial(2.0, chance),
        lambda chance: D.NegativeBinomial(2.0, logits=chance.log()),
        lambda chance: D.Categorical(torch.stack([1 - chance, chance], -1)),
    ],
)
def test_a_value_of_probability_zero_is_an_error_that_names_its_row(family):
    model, y = shop(lambda theta, x, a: family(theta.b.sigmoid() * a["open"]), b=0.0), COINS * OPEN
    assert fit(model, y).converged
    y[row := np.flatnonzero(~OPEN)[7]] = 1
    with pytest.raises(ddc.DDCError, match=f"'y' has a probability of zero.* row {row} "):
        fit(model, y)
    with pytest.raises(ddc.DDCError, match="probability of zero"):
        model(read(model, SHOPS.assign(y=y)), initial_state="conditional")


def test_a_derivative_that_is_not_finite_is_an_error_and_the_guard_cures_it():
    def sales(logarithm):
        def outcome(theta, x, a):
            return D.Normal(torch.where(x.size > 0, theta.b * logarithm(x.size), theta.b), 1.0)

        return shop(outcome, b=1.0)

    with pytest.raises(ModelError, match=r"'y' has no finite derivative in 'b'.* row 0 .*clamp"):
        fit(sales(torch.log), SALES)
    slope = np.choose(SHOPS["size"], [1, 0, np.log(2)])
    result = fit(sales(lambda size: size.clamp(min=1).log()), SALES)
    assert values(result)["b"] == pytest.approx(slope @ SALES / (slope @ slope))


def test_a_derivative_that_torch_cannot_see_is_reported():
    model = shop(lambda theta, x, a: D.Normal(theta.m + theta.m.detach() * x.size, 1.0), m=1.0)
    with pytest.warns(DDCWarning) as caught:
        fit(model, SALES)
    assert any("Outcome 'y' moves with 'm'" in str(each.message) for each in caught)


class Gumbel(D.Distribution):
    """It has nothing but log_prob."""

    def __init__(self, centre):
        self.centre = centre
        super().__init__(centre.shape, validate_args=False)

    def log_prob(self, value):
        return self.centre - value - (self.centre - value).exp()


def test_a_distribution_with_log_prob_alone():
    model = shop(lambda theta, x, a: Gumbel(theta.m), m=0.0)
    result = fit(model, SALES)
    assert values(result)["m"] == pytest.approx(-np.log(np.exp(-SALES).mean()))
    assert result.standard_errors("hessian")[1] == pytest.approx(N**-0.5)
    assert result.predict().outcomes.y.isna().all()
    with pytest.warns(DDCWarning, match="no sample method"):
        assert ddc.simulate(model, 9, 2, first_states={"size": 0}).outcomes["y"].isnan().all()


def test_one_distribution_of_the_users_for_all_rows_is_drawn_for_each():
    class Drawn(Gumbel):
        def sample(self, sample_shape=()):
            return D.Gumbel(self.centre, 1.0).sample(sample_shape)

    model = shop(lambda theta, x, a: Drawn(torch.tensor(2.0, dtype=torch.float64)))
    drawn = ddc.simulate(model, 300, 2, first_states={"size": 0}).outcomes["y"]
    assert stats.kstest(drawn, stats.gumbel_r(2).cdf).pvalue > 0.01


def normal(theta, x, a):
    return D.Normal(theta.m, theta.s)


@pytest.mark.parametrize(
    ("outcome", "y", "coded", "words"),
    [
        (normal, SALES, ~OPEN, "0 in all 2.. rows with action 'shut'"),
        (normal, SALES, (SHOPS["size"] == 0).to_numpy(), "exactly 0 in 160 of its 480 rows"),
        (lambda theta, x, a: D.Poisson(theta.m + 0 * theta.s), COUNTS, ~OPEN, "action 'shut'"),
    ],
)
def test_a_code_is_noticed_and_empty_cells_cure_it(outcome, y, coded, words):
    model = shop(outcome, m=1.0, s=1.0).constrain(fixed={"s": 1.0})
    with pytest.warns(DataWarning, match=words):
        assert fit(model, np.where(coded, 0, y)).warnings
    assert values(fit(model, np.where(coded, np.nan, y)))["m"] == pytest.approx(y[~coded].mean())


def test_rounded_values_are_no_code():
    assert not fit(shop(normal, m=0.0, s=1.0), (4 * (SALES - 3)).round()).warnings


class Censored(D.Distribution):
    """A logistic between two limits, with no torch distribution inside it."""

    def __init__(self, centre, scale, low=-np.inf, high=np.inf):
        self.centre, self.scale, self.low, self.high = centre, scale, low, high
        super().__init__(centre.shape, validate_args=False)

    def log_prob(self, y):
        z, softplus = (y - self.centre) / self.scale, torch.nn.functional.softplus
        inside = -z - 2 * softplus(-z) - self.scale.log()
        return torch.where(y >= self.high, -softplus(z), inside.where(y > self.low, -softplus(-z)))

    def sample(self, sample_shape=()):
        drawn = self.centre + self.scale * torch.rand_like(self.centre).logit()
        return drawn.clamp(self.low, self.high)


def censored(**limits):
    return shop(lambda theta, x, a: Censored(theta.m, theta.s, **limits), m=1.0, s=1.0)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("codes", [[0], [-9, -8], [-1, -2, -7]])
def test_codes_are_noticed_beside_other_heaps(codes, own):
    y = (1000 * SALES).round(-2).clip(max=3300)
    y[: 20 * len(codes)] = np.tile(codes, 20)
    model = censored(high=3300) if own else shop(normal, m=0.0, s=1.0)
    with pytest.warns(DataWarning, match=f"in {20 * len(codes)} of its 480 rows"):
        fit(model.with_parameters({"m": 3000, "s": 500}), y)


def test_a_heap_where_the_distribution_is_censored_is_no_code():
    assert not fit(censored(low=0.0), (SALES - 2.8).clip(min=0)).warnings


def test_a_ceiling_holds_for_a_column_in_float32():
    model, y = censored(high=3.3), SALES.clip(max=3.3)
    expected = values(fit(model, y))
    assert values(fit(model, y.astype(np.float32))) == pytest.approx(expected, abs=1e-6)
    with pytest.warns(DataWarning, match="misses its distribution's limit"):
        fit(model, y.astype(np.float32).astype(float))
    assert not fit(model, np.where(y < 3.3, y, 3.3 + 1e-7)).warnings


def test_a_distribution_of_ones_own_gives_no_draw_at_a_scale_of_zero():
    model = shop(lambda theta, x, a: Censored(theta.m, theta.s * a["open"]), m=1.0, s=1.0)
    first = pd.DataFrame({"size": np.arange(30) % 3})
    frame = ddc.simulate(model, 30, 4, first_states=first).to_frame(model)
    assert (frame.y.isna() == (frame.action == "shut")).all()


def test_an_edge_matters_to_a_counterfactual_only_if_its_figures_read_it():
    model = shop(lambda t, x, a: D.Bernoulli(a.select([t.shut, t.open])), shut=0.5, open=0.5)
    with warnings.catch_warnings(action="ignore"):
        result = fit(model, COINS * OPEN)
    asked = {"theta": {"margin": 1.0}, "start": result.panel, "n_periods": 2}
    assert ddc.counterfactual(result, **asked, money=result.theta[0, 0].abs()).path.se.min() > 0
    assert "10^" not in ddc.latex_table(result)
    with pytest.warns(DDCWarning, match="no standard error for 'shut'"):
        _ = ddc.counterfactual(result, **asked, measures={"y": lambda t, x, a: t.shut}).path


def worn(law, **parameters):
    features = {"margin": lambda x, a: a["open"]}
    return ddc.Model(
        [S.Markov("size", law)], ["shut", "open"], features, parameters=parameters, beta=0.9
    )


def test_a_transition_that_is_a_function_may_end_on_its_edge():
    model = worn(lambda t: [[1 - t.up, t.up], [t.down, 1 - t.down]], up=0.3, down=0.3)
    frame = SHOPS.assign(size=pd.Series(COINS).groupby(SHOPS.shop).cummax())
    result = ddc.estimate(model, read(model, frame), initial_state="conditional")
    rises = frame["size"][frame.groupby("shop")["size"].shift() == 0].mean()
    assert values(result) == pytest.approx(
        {"margin": logit(OPEN.mean()), "up": rises, "down": 0}, abs=1e-6
    )


def test_a_function_that_refuses_a_negative_scale_is_still_estimated():
    def law(theta):
        stays = D.Normal(0.0, theta.spread, validate_args=True).cdf(torch.tensor(0.5))
        return [[stays, 1 - stays], [stays, 1 - stays]]

    model = worn(law, spread=1.0)
    result = ddc.estimate(model, read(model, SHOPS.assign(size=COINS)), initial_state="conditional")
    expected = 0.5 / stats.norm.ppf(1 - COINS[SHOPS.week > 0].mean())
    assert values(result)["spread"] == pytest.approx(expected)


def test_a_transition_without_a_derivative_is_an_error():
    def law(theta):
        up = (theta.rate * torch.tensor([1.0, 0.0], dtype=torch.float64)).sqrt() / 2 + 0.1
        return torch.stack([1 - up, up], 1)

    model = worn(law, rate=0.5)
    with pytest.raises(ModelError, match="function for 'size' has no finite derivative in 'rate'"):
        ddc.estimate(model, read(model, SHOPS.assign(size=COINS)), initial_state="conditional")


def test_a_utility_whose_slope_is_infinite_at_its_edge_does_not_pass_for_converged():
    def utility(theta, x, a):
        return -a["open"] * theta.cost.sqrt()

    options = {"utility": utility, "parameters": {"cost": 1.0}, "beta": 0.9}
    model = ddc.Model([S.Trait("size", [0, 1, 2])], ["shut", "open"], **options)
    with pytest.raises(ModelError, match="Bound the parameters"):
        fit(model, 0)
    assert (
        fit(model.constrain(bounds={"cost": (1e-8, None)}), 0).to_frame(None).note.item()
        == "at a bound"
    )


def searchers(scale):
    return ddc.Model(
        [S.Markov("lead", [[0.75, 0.25], [0.35, 0.65]], hidden=True)],
        ["shut", "open"],
        {"margin": lambda x, a: a["open"], "lure": lambda x, a: a["open"] * x.lead},
        outcomes={"y": lambda theta, x, a: D.Normal(theta.m, theta.s * scale(x, a))},
        parameters={"m": 0.0, "s": 1.0},
        theta=[-0.7, 1.5, 40.0, 3.0],
        beta=0.9,
    )


def test_an_outcome_of_one_hidden_value_reveals_that_value():
    model = searchers(lambda x, a: x.lead)
    panel = ddc.simulate(model, 120, 5, seed=1)
    result, lead = ddc.estimate(model, panel), panel.true_hidden["lead"].numpy() == 1
    opened, y = panel.action[:, 0].numpy(), panel.outcomes["y"].numpy()[lead]
    without, beside = logit(opened[~lead].mean()), logit(opened[lead].mean())
    expected = {"margin": without, "lure": beside - without, "m": y.mean(), "s": y.std()}
    assert values(result) == pytest.approx(expected, abs=1e-5)
    assert result.standard_errors("hessian")[2] == pytest.approx(y.std() / len(y) ** 0.5)
    assert result.predict().hidden["lead"][1].to_numpy() == pytest.approx(1.0 * lead)
    assert result.predict().outcomes.y.to_numpy() == pytest.approx(y.mean())
    assert "an empty cell rules those out" in " ".join(result.summary().split())


def test_empty_cells_that_the_action_explains_are_noticed():
    model = searchers(lambda x, a: x.lead * a["open"])
    panel = ddc.simulate(model, 200, 5, seed=2)
    with pytest.warns(DDCWarning) as caught:
        ddc.estimate(searchers(lambda x, a: x.lead), panel, n_starts=1)
    assert any("empty in all rows with action 'shut'" in str(each.message) for each in caught)
    assert values(ddc.estimate(model, panel, n_starts=1))["lure"] == pytest.approx(1.5, abs=0.7)


def test_cells_that_are_also_empty_at_random_get_an_outcome_of_their_own():
    truth = searchers(lambda x, a: x.lead)
    frame = ddc.simulate(truth, 500, 6, seed=3).to_frame(truth)
    frame["y"] = frame.y.mask(np.random.default_rng(0).random(len(frame)) < 0.3)
    outcomes = {"y": normal, "recorded": lambda theta, x, a: D.Bernoulli(theta.response * x.lead)}
    model = ddc.Model(
        truth.declaration.states,
        truth.actions,
        truth.declaration.features,
        outcomes=outcomes,
        parameters={"m": 0.0, "s": 1.0, "response": 0.5},
        beta=0.9,
    )
    roles = {"unit": "unit", "time": "time", "action": "action"}
    panel = ddc.Panel.from_frame(frame.assign(recorded=frame.y.notna()), **roles, model=model)
    result = ddc.estimate(model, panel, n_starts=1)
    gaps = result.theta[0] - torch.tensor([-0.7, 1.5, 40.0, 3.0, 0.7])
    assert (gaps.abs() < 3 * result.standard_errors()).all()
