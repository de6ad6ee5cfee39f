"""The likelihood's derivatives for any shocks and any latent variables, against autograd."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close
from torch.autograd.functional import hessian, jacobian

import ddc_torch as ddc
from ddc_torch.estimation.m_step import Curvature, DesignProducts
from ddc_torch.likelihood import Design, Sample, build_likelihood
from ddc_torch.shocks import LOGIT, Shocks

N_TYPES = 2


class Nested(Shocks):
    """The last two of three actions share a nest."""

    def _parts(self, values, dim):
        alone, nest = values.split([1, 2], dim)
        return torch.cat([alone, 0.5 * (nest / 0.5).logsumexp(dim, keepdim=True)], dim), nest / 0.5

    def surplus(self, values, dim):
        return self._parts(values, dim)[0].logsumexp(dim)

    def log_ccp(self, values, dim):
        alone, nest = (upper := self._parts(values, dim))[0].log_softmax(dim).split(1, dim)
        return torch.cat([alone, nest + upper[1].log_softmax(dim)], dim)


def drawn(shocks, hidden, n_designs=N_TYPES):
    """Return a weighted sample, a random design on it, and a point ψ away from its centre."""
    rng, states = np.random.default_rng(0), [ddc.states.Markov("x", np.full((3, 3), 1 / 3))]
    if hidden:
        states.append(ddc.states.Markov("h", ddc.Free([[0.7, 0.3], [0.4, 0.6]]), hidden=True))
    features = {"b": lambda x, a: a["b"] * x.x, "c": lambda x, a: a["c"] * 1.0}
    # The first action is the one against which the slopes are taken.
    options = {"beta": 0.5, "available": lambda x, a: 1 - a["a"] * (x.x == 1) > 0}
    panel = ddc.simulate(ddc.Model(states, ["a", "b", "c"], features, **options), 12, 4)
    panel = replace(panel, weight=torch.from_numpy(rng.uniform(0.5, 2, 12)))
    model = ddc.Model(states, ["a", "b", "c"], features, shocks=shocks, **options)
    sample, centre = Sample(model, panel), model.origin.repeat(n_designs, 1)
    shape = (n_designs, 1 + len(model.names), *sample.sites.cell_shape)
    table = torch.from_numpy(rng.normal(size=shape))
    level, slope = sample.sites.masked(table[:, 0]), table[:, 1:].contiguous()
    psi = torch.from_numpy(rng.uniform(-0.1, 0.1, (N_TYPES, shape[1])))
    psi[:, :-1] += model.origin
    return sample, Design(centre, level, slope, sample.direct_terms(centre)), psi


def at(sample, design, psi):
    table = psi.view(N_TYPES, -1)
    return design.mixture(sample, table[:, :-1], table[:, -1:])


@pytest.mark.parametrize("hidden", [False, True])
def test_the_likelihood_is_the_sum_over_every_type_and_path(hidden):
    sample, design, psi = drawn(Nested(), hidden)
    mixture, panel, size = at(sample, design, psi), sample.panel, 2 if hidden else 1
    ccp = Nested().log_ccp(design.values(psi[:, :-1]), 1).exp().flatten(1)
    chosen = ccp[:, sample.sites.cell[:, 0]].view(N_TYPES, size, panel.n_units, -1)
    first, moves = torch.ones(N_TYPES, 1), torch.ones(N_TYPES, 1, 1)
    if hidden:
        first, moves = mixture.paths.table[:, 0, 0], mixture.paths.table[:, 1]
    total = 0
    for m, path in itertools.product(range(N_TYPES), itertools.product(range(size), repeat=4)):
        prior = psi[:, -1].softmax(0)[m] * first[m, path[0]] * moves[m, path[:-1], path[1:]].prod()
        total = total + prior * chosen[m, path, :, range(4)].prod(0)
    assert_close(mixture.unit_loglik, total.log(), 1e-12)
    assert mixture.loglik == pytest.approx(float(total.log() @ panel.weight / panel.weight.mean()))


@pytest.mark.parametrize("n_designs", [1, N_TYPES])
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("shocks", [LOGIT, Nested()], ids=["logit", "nested"])
def test_the_derivatives_match_autograd(shocks, hidden, n_designs):
    sample, design, psi = drawn(shocks, hidden, n_designs)
    curvature, flat = (
        Curvature.of(DesignProducts(design, sample), at(sample, design, psi)),
        psi.ravel(),
    )
    assert_close(curvature.gradient, jacobian(lambda x: at(sample, design, x).total, flat), 1e-9)
    scores = jacobian(lambda x: at(sample, design, x).unit_loglik, flat)
    assert_close(curvature.unit_scores, scores.T, 1e-9)
    expected = hessian(lambda x: at(sample, design, x).total, flat)
    assert_close(curvature.missing - curvature.complete, expected, 1e-8)


@pytest.mark.parametrize("shocks", [LOGIT, Nested()], ids=["logit", "nested"])
def test_the_score_responds_to_the_true_slope_of_the_values(shocks):
    sample, design, psi = drawn(shocks, hidden=False)
    other = replace(design, slope=design.slope.flip(3))
    mixture = design.at_centre(sample, psi[:, -1:])
    pseudo, true = (Curvature.of(DesignProducts(each, sample), mixture) for each in (design, other))
    counts = pseudo.weighted_terms[0][1]

    def height(scored, moved):
        values = design.values(scored) + other.values(moved) - design.level
        return (counts * shocks.log_ccp(values, 1)).sum()

    cross = hessian(height, (design.centre, design.centre))[0][1].diagonal(dim1=0, dim2=2)
    response = pseudo.choices.response(counts, true.choices)
    assert_close(pseudo.theta_information + response, -cross.movedim(-1, 0), 1e-9)


@pytest.mark.parametrize("shocks", [LOGIT, Nested()], ids=["logit", "nested"])
def test_a_fixed_posterior_has_the_score_of_the_likelihood(shocks):
    """That is Fisher's identity, and its Hessian is the complete information."""
    sample, design, psi = drawn(shocks, hidden=True)
    mixture, flat = at(sample, design, psi), psi.ravel()
    free = Curvature.of(DesignProducts(design, sample), mixture)
    edges = mixture.paths.transition_counts(mixture.mass)
    fixed = sample.with_posterior(mixture.posterior, mixture.paths.smoothed, edges)
    assert_close(jacobian(lambda x: at(fixed, design, x).total, flat), free.gradient, 1e-8)
    assert_close(hessian(lambda x: -at(fixed, design, x).total, flat), free.complete, 1e-7)


def test_probabilities_are_given_to_the_builder_as_a_logit():
    sample, design, psi = drawn(Nested(), hidden=False)
    mixture = at(sample, design, psi)
    again = build_likelihood(sample, mixture.log_ccp, mixture.logits, shocks=LOGIT)
    assert_close(again.log_joint, mixture.log_joint, 1e-12)
