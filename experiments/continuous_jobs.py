"""Designs with many continuous variables, for the benchmark."""

import numpy as np

import ddc_torch as ddc

S = ddc.states


def twenty_brands() -> ddc.Model:
    """Five types of household, each with its own favourites, and prices that follow a full VAR."""
    rng, count = np.random.default_rng(0), 20
    deviations = rng.uniform(0.08, 0.16, count)
    persistence = 0.5 * np.eye(count) + rng.uniform(-0.02, 0.02, (count, count))
    correlations = 0.8 * np.eye(count) + 0.2
    prices = {
        "mean": rng.uniform(0.6, 1.2, count),
        "persistence": persistence,
        "shock_covariance": 0.75 * np.outer(deviations, deviations) * correlations,
    }
    tastes = rng.normal(size=(5, count - 1))
    theta = np.column_stack([tastes, [-3.0, -2.0, -3.5, -2.5, -2.0], [0.9, 1.0, 0.8, 0.9, 1.1]])
    brands = [f"brand {k}" for k in range(count)]
    return ddc.models.BrandChoice(brands, prices, n_grid=None, theta=theta)


def ten_shifters() -> ddc.Model:
    """The paper's entry and exit with its three types, and five more shifters of the fixed cost."""
    paper, names = ddc.models.EntryExit(n_grid=None), [f"z{k}" for k in range(5, 10)]
    features = dict(paper.declaration.features or {})
    features |= {f"FC_{name}": lambda x, a, name=name: a["active"] * x[name] for name in names}
    effects = np.random.default_rng(0).uniform(-0.6, 0.6, (paper.n_types, len(names)))
    return ddc.Model(
        [*paper.declaration.states, S.Continuous(names, rho=0.6)],
        paper.actions,
        features,
        beta=0.95,
        theta=np.column_stack([paper.theta.detach(), effects]),
        pi=paper.pi.detach(),
    )
