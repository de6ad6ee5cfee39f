"""Small life cycles whose data end early, with each feature that the score has to pass through."""

import numpy as np
import torch
from torch.distributions import Normal

import ddc_torch as ddc

S = ddc.states
CHAIN = [[0.8, 0.2], [0.3, 0.7]]
FEATURES = {
    "work": lambda x, a: a["work"],
    "skill": lambda x, a: a["work"] * x.skill.log1p(),
    "boom": lambda x, a: a["work"] * x.boom,
    "study": lambda x, a: a["study"],
}
THETA = {"work": -0.8, "skill": 0.6, "boom": 0.9, "study": -1.2}


class Wide(ddc.shocks.Shocks):
    def surplus(self, values, dim):
        return 1.5 * (values / 1.5).logsumexp(dim)

    def log_ccp(self, values, dim):
        return (values / 1.5).log_softmax(dim)


def bent(theta, x, a):
    pay = theta.work + (theta.skill * x.skill.log1p() / 2).exp() + theta.boom * x.boom
    return a.select([0.0, pay - 1, theta.study])


def wage(theta, x, a):
    return Normal(theta.skill * x.skill.log1p(), theta.noise.exp() * a["work"])


def life(features=FEATURES, theta=THETA, boom=None, decay=None, last=23, **options):
    skill = S.Stock("skill", 2 * last + 3, {"work": 1, "study": 2}, shocks=decay)
    states = [S.Period("age", 0, last), skill, boom or S.Markov("boom", CHAIN)]
    options = {"beta": 0.85, "reachable_from": {"age": 0, "skill": [0, 1]}} | options
    model = ddc.Model(states, ["home", "work", "study"], features, **options)
    return model.with_parameters(theta)


def nonlinear(theta=THETA, **options):
    return life(None, theta, utility=bent, parameters=dict.fromkeys(theta, 0.0), **options)


TWO = THETA | {"work": [-1.8, 0.6], "study": [-0.6, -1.6]}
LIVES = {
    "linear": life,
    "whole grid": lambda: life(reachable_from=None),
    "choice sets": lambda: life(available=lambda x, a: (a != "study") | (x.skill < 5)),
    "terminal": lambda: life(terminal=["home"], theta=THETA | {"work": -2.0, "study": -2.0}),
    "nonlinear": nonlinear,
    "wages": lambda: nonlinear(THETA | {"noise": -0.5}, outcomes={"wage": wage}),
    "types": lambda: life(theta=TWO, n_types=2, shared=["boom"]),
    "restricted": lambda: life(fixed={"study": -1.2}, bounds={"boom": (0.9, None)}),
    "free beta": lambda: life(beta=ddc.Free(0.85), fixed={"study": -1.2}),
    "free laws": lambda: life(
        boom=S.Markov("boom", ddc.Free(CHAIN)), decay=ddc.Free({0: 0.8, -1: 0.2})
    ),
    "laws by type": lambda: life(theta=TWO, n_types=2, boom=S.Markov("boom", ddc.Free(CHAIN))),
    "hidden": lambda: life(
        theta=THETA | {"boom": 2.5}, boom=S.Markov("boom", CHAIN, hidden=True, first=[0.5, 0.5])
    ),
    "final value": lambda: life(final_value=lambda theta, x: theta.skill * x.skill.log1p()),
    "other shocks": lambda: life(shocks=Wide()),
    "interpolated": lambda: life(boom=S.AR1("boom", 0.5, 0.5, n=5, interpolate=True)),
}


def early_years(model, n_units=600, seed=0):
    """Five years of each life, with survey weights, and off the grid where the model allows."""
    start = {"age": 0, "skill": np.arange(n_units) % 2}
    if not model.space.hidden:
        start["boom"] = model.space.axis("boom").values[1].item()
    frame = ddc.simulate(model, n_units, 5, seed=seed, start=start).to_frame(model)
    frame["weight"] = 1 + frame.unit % 3 / 2
    if model.space.axis("boom").interpolate:
        frame["boom"] += np.random.default_rng(seed).uniform(-0.1, 0.1, len(frame))
    columns = {"unit": "unit", "time": "time", "action": "action", "weight": "weight"}
    return ddc.Panel.from_frame(frame, model=model, **columns)


def chain(more=None, decay=None, **options):
    """A life without any z, and five years of it."""
    skill = S.Stock("skill", 49, {"work": 1, "study": 2}, shocks=decay)
    features = {name: FEATURES[name] for name in ("work", "skill", "study")}
    features["age"] = lambda x, a: a.select([0.0, 0.1, -0.2]) * x.age
    options |= {"beta": 0.85, "reachable_from": {"age": 0, "skill": [0, 1]}}
    states, actions = [S.Period("age", 0, 23), skill], ["home", "work", "study"]
    model = ddc.Model(states, actions, features | (more or {}), **options)
    model = model.with_parameters({"work": -0.8, "skill": 0.6, "study": -1.2, "age": 0.3})
    return model, ddc.simulate(model, 600, 5, start={"age": 0, "skill": np.arange(600) % 2})


def gradient(model, panel):
    """The log-likelihood's gradient by central differences of `model(panel)`."""
    theta = model.theta.detach()
    steps = 1e-5 * torch.eye(theta.numel(), dtype=torch.float64).view(-1, *theta.shape)
    with torch.no_grad():
        ends = [[model.with_parameters(theta + s * h)(panel) for h in steps] for s in (1, -1)]
    return (torch.tensor(ends[0]) - torch.tensor(ends[1])).view_as(theta) / 2e-5
