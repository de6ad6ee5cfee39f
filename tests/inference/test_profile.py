"""Profile likelihoods."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import firms, owners
from scipy import optimize, stats

import ddc_torch as ddc
from ddc_torch.errors import OptionError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


@pytest.fixture(scope="module")
def result():
    return ddc.estimate(owners(), ddc.simulate(owners(), 400, 15), initial_state="conditional")


@pytest.mark.parametrize("label", ["beta", "sigma", "wear.p2"])
@pytest.mark.thorough
def test_an_interval_ends_where_a_restricted_fit_is_rejected(result, label):
    profile = result.profile(label, level=0.9)
    for end in profile.interval:
        held = result.model.constrain(fixed={label: end})
        loss = result.loglik - ddc.estimate(held, result.panel, initial_state="conditional").loglik
        assert 2 * loss == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
    assert profile.frame.loglik.max() == pytest.approx(result.loglik)
    assert profile.plot().axes[0].get_xlabel() == label


def constrained_maximum(result, gap):
    """By a general optimiser, on the model's own likelihood."""
    model, (n_types, d) = result.model, result.theta.shape

    def split(at):
        table = torch.as_tensor(at).view(n_types, -1)
        return {"theta": table[:, :d], "pi_logits": table[:, d], "type_effects": table[:, d + 1 :]}

    def loss(at):
        at = torch.tensor(at, requires_grad=True)
        options = {"initial_state": "conditional"}
        total = -torch.func.functional_call(model, split(at), (result.panel,), options) / 1000
        return total.item(), torch.autograd.grad(total, at)[0].numpy()

    start = torch.cat([result.theta, model.type_logits()], 1).detach().flatten().numpy()
    rule = {"type": "eq", "fun": lambda at: float(gap(**split(at)))}
    options = {"jac": True, "method": "SLSQP", "tol": 1e-13, "options": {"maxiter": 500}}
    return -1000 * optimize.minimize(loss, start, constraints=rule, **options).fun


@pytest.mark.thorough
def test_one_types_parameter_a_share_and_a_logit():
    model = firms(theta=[[1.5, -1.5, 1.0], [0.3, 1.5, 1.0], [-1.5, 0.0, 1.0]], pi=[0.5, 0.3, 0.2])
    panel = ddc.simulate(model, 500, 20, first_states=0)
    result = ddc.estimate(model, panel, init=model, initial_state="conditional")
    value = float(result.theta[1, 0]) + 0.1
    gaps = {
        (f"{result.names[0]}[2]", value): lambda theta, **_: theta[1, 0] - value,
        ("pi[3]", 0.25): lambda pi_logits, **_: pi_logits.softmax(0)[2] - 0.25,
    }
    for (label, at), gap in gaps.items():
        found = result.profile(label, [at]).frame.loglik[at]
        assert found == pytest.approx(constrained_maximum(result, gap), abs=1e-5)
    panel = replace(panel, covariates={"age": torch.from_numpy(2000 + np.arange(500.0) % 5)})
    result = ddc.estimate(
        model.with_type_covariates(["age"]), panel, init=result, initial_state="conditional"
    )
    interval = result.profile("logit:age[2]").interval
    assert interval == pytest.approx(
        tuple(result.intervals(kind="hessian").loc["logit:age[2]"]), abs=0.005
    )
    with pytest.raises(OptionError, match="mean over units"):
        result.profile("pi[1]")


def test_slips(result):
    with pytest.raises(OptionError, match="beta"):
        result.profile("betta")
    with pytest.raises(OptionError, match=r"from 0 to 0\.9999"):
        result.profile("beta", [0.5, 1.0])
