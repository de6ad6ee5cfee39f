"""Seeded random models and panels, with extreme but legal scales, β, persistence and sizes.

Each is built twice from one description: declared for the package, and as dense arrays for the
twin. The twin's parameters φ are in natural units, and the package's θ = `units` · φ.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch

import ddc_torch as ddc

S = ddc.states


@dataclass
class Case:
    model: ddc.Model
    transitions: np.ndarray
    """(profiles, states, states)"""
    payoff: object
    """φ ↦ (players, states, profiles)"""
    available: np.ndarray
    """(states, actions)"""
    units: np.ndarray
    variables: dict
    """Each variable's value in each state; for text, its labels' numbers as integers."""
    initial_state: str
    iterative: bool
    """Whether to use the large models' solvers, although this one is small."""
    facts: dict = field(default_factory=dict)


def own_variable(rng, actions, large):
    """One that the action moves: its declaration, and its matrix for each action."""
    n_actions, kind = len(actions), rng.choice(["lag", "counter", "stock", "controlled"])
    n = int(rng.integers(60, 90) if large else rng.integers(3, 13))
    if kind == "lag" and not large:
        return S.LaggedAction("own"), np.eye(n_actions)[:, None].repeat(n_actions, 1)
    if kind == "controlled" and not large:
        sticky = rng.choice([0, 0.9, 0.999])
        matrices = (1 - sticky) * rng.dirichlet(np.ones(n), (n_actions, n)) + sticky * np.eye(n)
        return S.Controlled("own", matrices), matrices
    chances, matrices = rng.dirichlet([2, 2, 1]), np.zeros((n_actions, n, n))
    for action, level, step in np.ndindex(n_actions, n, 3):
        if kind == "stock":
            after = np.clip(np.clip(level + 2 * (action == 1), 0, n - 1) - step, 0, n - 1)
        else:
            after = min(level * (action != 1) + step, n - 1)
        matrices[action, level, after] += chances[step]
    if kind == "stock":
        return S.Stock(
            "own", n, {actions[1]: 2}, dict(zip([0, -1, -2], chances, strict=True))
        ), matrices
    return S.Counter("own", n, actions[1], chances), matrices


def outside_variable(rng, name, n):
    kind = rng.choice(["tauchen", "rouwenhorst", "markov"])
    rho = rng.choice([-0.5, 0, 0.6, 0.9, 0.99, 0.995])
    if kind == "markov":
        matrix = abs(rho) * np.eye(n) + (1 - abs(rho)) * rng.dirichlet(np.ones(n), n)
        return S.Markov(name, matrix, np.linspace(-1, 1, n)), matrix, np.linspace(-1, 1, n)
    grid, matrix = getattr(ddc.operators, kind)(n, rho)
    return S.AR1(name, rho, n=n, method=kind), matrix.numpy(), grid.numpy()


def random_case(seed):
    rng = np.random.default_rng(seed)
    large, players = rng.random() < 0.03, 1 + (rng.random() < 0.08)
    large &= players == 1
    actions = ["a", "b", "c"][: 2 if players > 1 or large else rng.choice([2, 2, 3])]
    own, moves = own_variable(rng, actions, large)
    if players > 1:
        own, moves = S.LaggedAction("own"), np.eye(2)[:, None].repeat(2, 1)
        moves = np.array([np.kron(moves[a], moves[b]) for a, b in np.ndindex(2, 2)])
    sizes = [5] if large else rng.integers(2, 6, 1 if players > 1 else rng.choice([0, 1, 1, 1, 2]))
    outside = [outside_variable(rng, f"z{k}", int(n)) for k, n in enumerate(sizes)]
    chain = np.ones((1, 1))
    for _, matrix, _ in outside:
        chain = np.kron(chain, matrix)
    n_own, lagged = 2 if players > 1 else moves.shape[1], isinstance(own, S.LaggedAction)
    grids = [np.arange(n_own, dtype=int if lagged else float)] * players + [v[2] for v in outside]
    names = (["own"] if players == 1 else ["own_1", "own_2"]) + [f"z{k}" for k in range(len(sizes))]
    columns = np.meshgrid(*grids, indexing="ij")
    variables = {name: column.ravel() for name, column in zip(names, columns, strict=True)}

    # Each feature multiplies the indicator of the second action, or of the third.
    terms = {"constant": (1, lambda x: 1.0), "own": (1, lambda x: x["own"] / (n_own - 1))}
    for k, (_, _, grid) in enumerate(outside):
        terms[f"z{k}"] = (1, lambda x, k=k, top=grid[-1]: x[f"z{k}"] / top)
    if len(actions) > 2:
        terms["third"] = (2, lambda x: 1.0)
    if players > 1:
        terms["rival"] = (1, lambda x: x["rival"])
    d, curved = len(terms), bool(outside) and rng.random() < 0.15
    scales = 10.0 ** (rng.uniform(-4, 4, d) * (rng.random(d) < 0.3))
    centres = rng.choice([0, 0, 0, 10, 2000, 1e4], d) * np.isin(list(terms), ["own", "z0", "z1"])
    n_types = int(rng.choice([1, 1, 2, 2, 2, 3])) if players == 1 else int(rng.choice([1, 1, 2]))
    shared = ["own"] * (n_types > 1 and rng.random() < 0.2)
    centres[1] *= not shared
    if curved:
        scales[2], centres[2] = 1, 0
    units = np.diag(1 / scales)
    units[0] -= centres / scales[0]

    def total(parameters, x, chosen, exp, scales=np.ones(d), centres=np.zeros(d)):  # noqa: B008
        parts = []
        for k, (action, feature) in enumerate(terms.values()):
            value = chosen(action) * scales[k] * (feature(x) + centres[k])
            part = parameters[k] * value
            parts.append(exp(part) * chosen(action) if curved and k == 2 else part)
        return sum(parts[1:], parts[0])

    def view(x, a):
        return {name: x[name] for name in ["own", *names[players:]]} | {"rival": a.rivals("b")}

    def utility(theta, x, a):
        values = [theta[name] for name in terms]
        return total(values, view(x, a), lambda k: a[actions[k]], torch.exp, scales, centres)

    def feature(k):
        action, formula = list(terms.values())[k]
        return lambda x, a: a[actions[action]] * scales[k] * (formula(view(x, a)) + centres[k])

    profiles = np.array(list(itertools.product(range(len(actions)), repeat=players)))

    def payoff(phi):
        tables = []
        for j in range(players):
            x = {name: values[:, None] for name, values in variables.items()}
            x |= {"own": x[names[j]], "rival": (profiles == 1).sum(1) - (profiles[:, j] == 1)}
            tables.append(total(phi, x, lambda k, j=j: profiles[:, j] == k, np.exp))
        return np.array(tables)

    phi = rng.normal(size=d) * rng.choice([0.5, 1, 3]) + 1.2 * rng.normal(size=(n_types, d))
    if large and not isinstance(own, S.Counter):
        phi[:, 1] = -abs(phi[:, 1])
    phi[:, 1] = phi[0, 1] if shared else phi[:, 1]
    phi[:, 2:3] = phi[:, 2:3].clip(-1.5, 1.5) if curved else phi[:, 2:3]
    phi[:, -1] = -abs(phi[:, -1]).clip(0, 2) if players > 1 else phi[:, -1]
    options = {
        "beta": float(rng.choice([0, 0.5, 0.9, 0.99, 0.9999] if players == 1 else [0, 0.9])),
        "theta": phi @ units.T,
        "pi": 0.97 * rng.dirichlet(np.full(n_types, rng.choice([1, 10]))) + 0.03 / n_types,
        "n_players": players,
        "shared": shared,
    }
    available = np.ones((len(variables[names[0]]), len(actions)), bool)
    if len(actions) > 2 and not lagged and rng.random() < 0.5:
        available[variables["own"] == 0, 2] = False
        options["available"] = lambda x, a: (a.index < 2) | (x.own > 0)
    if n_types > 1 and rng.random() < 0.2:
        options["type_covariates"] = ["trait"]
    if curved:
        options |= {"utility": utility, "parameters": dict.fromkeys(terms, 0.0)}
    else:
        options["features"] = {name: feature(k) for k, name in enumerate(terms)}
    model = ddc.Model([own, *(v[0] for v in outside)], actions, **options)
    first = str(rng.choice(["stationary", "stationary_ml", "conditional", "correlated"]))
    transitions = np.array([np.kron(matrix, chain) for matrix in moves])
    facts = {"own": type(own).__name__, "curved": curved, "scales": scales, "centres": centres}
    return Case(
        model, transitions, payoff, available, units, variables, first, rng.random() < 0.25, facts
    )


def random_panel(case, solution, seed):
    """One for which the case's assumption on the first state holds."""
    rng, model = np.random.default_rng([seed, 1]), case.model
    periods = int(rng.choice([1, 2, 5, 10, 10, 30, 200]))
    n_units = int(min(rng.choice([40, 300, 1000, 3000]), 20_000 // periods))
    first = None
    if not case.initial_state.startswith("stationary"):
        first = rng.integers(model.n_states, size=n_units)
    trait = rng.choice([0, 2000]) + rng.choice([1, 1e-3, 1e3]) * rng.normal(size=n_units)
    covariates = {"trait": trait} if model.type_covariates else None
    panel = ddc.simulate(
        solution, n_units, periods, seed, first_states=first, covariates=covariates
    )
    kept = panel.time < torch.from_numpy(rng.integers(1, periods + 1, n_units))[panel.unit]
    if rng.random() < 0.7:
        return panel
    rows = {name: getattr(panel, name)[kept] for name in ("unit", "time", "state", "action")}
    return replace(panel, **rows, row_labels=pd.RangeIndex(int(kept.sum())))
