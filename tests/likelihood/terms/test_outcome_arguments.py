"""The chain rule through a distribution's arguments, against autograd in every row."""

import pytest
import torch
from torch import distributions as dist

import ddc_torch as ddc
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.terms.outcome_arguments import ChainedDensity
from ddc_torch.likelihood.terms.outcome_derivatives import RowDensity

FAMILIES = {
    "normal": lambda m, s: dist.Normal(m, s),
    "normal with a known scale": lambda m, s: dist.Normal(m, 0.5),
    "lognormal": lambda m, s: dist.LogNormal(m, s),
    "student": lambda m, s: dist.StudentT(3 + s, m, s),
    "cauchy": lambda m, s: dist.Cauchy(m, s),
    "gamma": lambda m, s: dist.Gamma(1 + m.exp(), s),
    "exponential": lambda m, s: dist.Exponential(s),
    "beta": lambda m, s: dist.Beta(1 + m.exp(), 1 + s),
    "poisson": lambda m, s: dist.Poisson(s),
    "bernoulli by logits": lambda m, s: dist.Bernoulli(logits=m),
    "bernoulli by probabilities": lambda m, s: dist.Bernoulli(m.sigmoid()),
    "binomial": lambda m, s: dist.Binomial(4, logits=m),
    "negative binomial": lambda m, s: dist.NegativeBinomial(s, m.sigmoid()),
}
THETA = torch.tensor([[0.1, 0.2, -0.3, 0.4], [0.0, -0.1, 0.2, 0.7]], dtype=torch.float64)


def source_of(outcome):
    model = ddc.Model(
        [ddc.states.Counter("age", 4, "1")],
        2,
        utility=lambda theta, x, a: theta.u * a["1"],
        parameters={"u": 0.0, "b": 0.1, "c": 0.1, "s": 0.5},
        theta=THETA[:1],
        outcomes={"y": outcome},
        beta=0.5,
    )
    return Sample(model, ddc.simulate(model, 30, 4)).sources[0]


def assert_same_derivatives(source, theta):
    chained, by_row = source.density(theta), RowDensity(source, theta)
    assert isinstance(chained, ChainedDensity)
    counts = torch.rand(by_row.log.shape, generator=torch.Generator().manual_seed(0)).double()
    torch.testing.assert_close(chained.log, by_row.log, equal_nan=True)
    torch.testing.assert_close(chained.slopes(), by_row.slopes())
    torch.testing.assert_close(chained.information(counts), by_row.information(counts))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_derivatives_of_its_rows(family):
    def outcome(theta, x, a):
        mean = theta.b * a["1"] + theta.c * theta.b * x.age
        return FAMILIES[family](mean, (theta.s * (1 + x.age / 4) - theta.c).exp())

    source = source_of(outcome)
    assert len(source.cells[0].state) <= 8 < len(source.values)
    assert_same_derivatives(source, THETA)


def test_a_distribution_of_plain_numbers_has_no_derivatives():
    density = source_of(lambda theta, x, a: dist.Normal(0.0, 1.0)).density(THETA)
    assert density.slopes().shape[1] == 0
    assert density.information(torch.ones_like(density.log)).shape == (2, 0, 0)


def test_a_root_at_zero_is_mended():
    source = source_of(lambda theta, x, a: dist.Normal((theta.s * x.age).sqrt(), theta.b.exp()))
    assert_same_derivatives(source, THETA)


def test_a_negative_scale_spoils_only_its_own_type():
    source = source_of(lambda theta, x, a: dist.Normal(theta.c * x.age, theta.b))
    assert source.density(THETA).log.isnan().all(1).tolist() == [False, True]
    assert_same_derivatives(source, THETA)
