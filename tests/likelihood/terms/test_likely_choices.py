"""The derivatives that leave out the types that a unit cannot be, against autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close, duopoly
from torch.autograd.functional import hessian, jacobian

import ddc_torch as ddc
from ddc_torch.estimation import estimation_problem
from ddc_torch.estimation.m_step import DesignProducts, StepCurvature
from ddc_torch.likelihood import Design, Sample, Term
from ddc_torch.likelihood.terms import choices, likely_choices
from ddc_torch.likelihood.terms.likely_choices import LikelyChoices

N_TYPES, N_UNITS = 4, 12


def shoppers():
    features = {"b": lambda x, a: a["b"] * x.x, "c": lambda x, a: a["c"] * 1.0}
    options = {"beta": 0.5, "available": lambda x, a: 1 - a["a"] * (x.x > 0.5) > 0}
    return ddc.Model([ddc.states.Continuous("x", rho=0.5)], ["a", "b", "c"], features, **options)


def drawn(model, n_designs):
    """Return a weighted sample, a design under which some types are ruled out, and a point ψ."""
    rng = np.random.default_rng(0)
    panel = ddc.simulate(model, N_UNITS, 5)
    panel = replace(panel, weight=torch.from_numpy(rng.uniform(0.5, 2, N_UNITS)))
    sample, d = Sample(model, panel), len(model.names)
    table = torch.from_numpy(rng.normal(size=(n_designs, 1 + d, *sample.sites.cell_shape)))
    # The last type has almost no weight anywhere, but its derivatives must still be accurate.
    ruled_out = np.where(rng.random((N_TYPES, N_UNITS)) < 0.5, -100.0, 0.0)
    ruled_out[0], ruled_out[-1] = 0.0, ruled_out[-1] - 60
    level, term = sample.sites.masked(table[:, 0]), Term(torch.from_numpy(ruled_out))
    design = Design(table.new_zeros(n_designs, d), level, table[:, 1:], (term,))
    return sample, design, torch.from_numpy(rng.uniform(-0.2, 0.2, (N_TYPES, d + 1)))


@pytest.mark.parametrize("skips", [True, False])
@pytest.mark.parametrize("n_designs", [1, N_TYPES])
@pytest.mark.parametrize("build", [shoppers, duopoly])
def test_the_derivatives_are_exact_in_pieces_and_without_unlikely_types(
    build, n_designs, skips, monkeypatch
):
    monkeypatch.setattr(likely_choices, "_LARGE", 0)
    monkeypatch.setattr(likely_choices, "_MOST_KEPT", np.inf if skips else 0)
    monkeypatch.setattr(likely_choices, "PIECE", 50)
    monkeypatch.setattr(choices, "PIECE", 50)
    sample, design, psi = drawn(build(), n_designs)

    def loglik(flat):
        table = flat.view(N_TYPES, -1)
        values = design.level + (table[:, :-1, None, None] * design.slope).sum(1)
        rows = values.log_softmax(1).flatten(1)[:, sample.choices.cell].sum(-1)
        prior = table[:, -1:].log_softmax(0) + design.terms[0].log_density
        return prior.index_add(1, sample.panel.unit, rows).logsumexp(0) @ sample.units.weight

    mixture, flat = design.mixture(sample, psi[:, :-1], psi[:, -1:]), psi.flatten()
    found = StepCurvature.of(DesignProducts(design, sample), mixture)
    assert isinstance(found.terms[0], LikelyChoices) == skips
    assert bool((found.type_scores == 0).all(1).any()) == skips
    assert mixture.loglik == pytest.approx(float(loglik(flat)), abs=1e-10)
    gradient, second = jacobian(loglik, flat), hessian(loglik, flat)
    assert_close(found.gradient, gradient, 1e-12)
    assert_close(found.missing - found.complete, second, 1e-11)
    tiny, last = float(mixture.mass[-1].max()), slice(-psi.shape[1], -1)
    assert_close(found.gradient[last] / tiny, gradient[last] / tiny, 1e-10)


def test_a_long_panels_estimate_is_that_of_whole_products(monkeypatch):
    model = ddc.models.Cola(n_grid=None, degree=1)
    panel = ddc.simulate(model, 60, 50)
    options = {"init": model, "n_starts": 1, "tol": 1e-7}
    monkeypatch.setattr(likely_choices, "_LARGE", np.inf)
    whole = ddc.estimate(model, panel, **options)
    monkeypatch.setattr(likely_choices, "_LARGE", 0)
    monkeypatch.setattr(estimation_problem, "_CHUNK_AT_DATA", 1)
    found = ddc.estimate(model, panel, **options)
    assert found.converged
    assert_close(found.theta, whole.theta, 1e-6)
