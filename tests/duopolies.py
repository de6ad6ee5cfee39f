"""A game of two identical firms with five equilibria, and its dense twin."""

from functools import cache

import dense
import numpy as np
import torch

import ddc_torch as ddc

THETA = (2.3, -2.3, -0.55)
MIRROR = [0, 2, 1, 3]
"""Each state, with the firms exchanged."""


def duopoly(*others, theta=THETA, **features):
    features = {
        "alone": lambda x, a: a["in"] * a.rivals("out"),
        "together": lambda x, a: a["in"] * a.rivals("in"),
        "entry": lambda x, a: a["in"] * (1 - x.lag),
        **features,
    }
    states = [ddc.states.LaggedAction("lag"), *others]
    return ddc.Model(states, ["out", "in"], features, n_players=2, beta=0.9, theta=list(theta))


def response(theta, ccp, subsidy=0.0):
    """The dense best response, with a subsidy for being in."""
    active = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    own, rival, lag = active[:, None], active[::-1, None], active[:, :, None]
    payoff = own * (theta[0] * (1 - rival) + theta[1] * rival + theta[2] * (1 - lag) + subsidy)
    return dense.best_response(np.asarray(ccp), payoff, np.eye(4)[:, None].repeat(4, 1), 0.9)


@cache
def _by_activity():
    listed = ddc.equilibria(duopoly(), n_starts=30)
    assert len(listed) == 5
    return [each.ccp for each in sorted(listed, key=lambda each: float(each.shares[0, 0, 1]))]


def equilibrium(name):
    """Only the first and the last are stable. NPL can rest at those and at the symmetric one."""
    names = ["second leads", "second ahead", "symmetric", "first ahead", "first leads"]
    return ddc.solve(duopoly(), start=_by_activity()[names.index(name)])


def both_leaders():
    """Two types with one θ."""
    game = duopoly().with_parameters(n_types=2, pi=[0.65, 0.35])
    start = torch.cat([equilibrium(name).ccp for name in ("first leads", "second leads")])
    return ddc.solve(game.constrain(shared=game.names), start=start)


def crowded():
    """With three sizes of market, in each of which either firm may lead, it has many equilibria."""
    size = ddc.states.Markov("size", [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.25, 0.75]], [1, 2, 3])
    return duopoly(size, theta=(1.6, -3.4, -0.8, 0.45), size=lambda x, a: a["in"] * x.size)


def crowded_equilibrium():
    """Best response is stable there, but backward induction is not."""
    first = [0.85, 0.89, 0.12, 0.79, 0.78, 0.09, 0.93, 0.95, 0.62, 0.92, 0.93, 0.2]
    second = [0.05, 0.08, 0.91, 0.14, 0.24, 0.96, 0.03, 0.06, 0.6, 0.08, 0.13, 0.94]
    active = torch.tensor([[first, second]], dtype=torch.float64)
    return ddc.solve(crowded(), start=torch.stack([1 - active, active], -1))
