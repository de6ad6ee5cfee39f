"""Models of every kind, whose pickles, checkpoints and seeded panels a release leaves behind.

Their formulas are named functions, so the pickles name this module and suit any Python. Those of
the built-in models hold lambdas, and suit only the Python that wrote them. Never change a model
here: add another.
"""

import scipy.sparse
import torch

import ddc_torch as ddc
from ddc_torch.operators import Dense, Kronecker, Product, Sparse, Stack

S = ddc.states
MOVES = [[0.75, 0.25], [0.5, 0.5]]


def gain(x, a):
    return a["work"] * x.z


def cost(x, a):
    return -a["work"]


def curved(theta, x, a):
    return a["work"] * (theta.gain.exp() * x.z - theta.cost)


def wage(theta, x, a):
    return torch.distributions.Normal(theta.gain * x.z, 1.0)


def pension(theta, x):
    return theta.cost * x.years / 4


def drift(theta):
    stay = theta.gain.sigmoid()
    return [[stay, 1 - stay], [1 - stay, stay]]


def worked_once(x, a):
    return torch.maximum(x.ever, a["work"])


def declared(*states, **options):
    features = None if "utility" in options else {"gain": gain, "cost": cost}
    return ddc.Model(states, ["rest", "work"], features, **{"beta": 0.875} | options)


def of_ones_own():
    """The models that are declared from parts, by name."""
    z, theta = S.Markov("z", MOVES, [0.0, 1.0]), {"gain": 0.5, "cost": 0.25}
    sparse, dense = Sparse(scipy.sparse.csr_array(MOVES)), Dense(MOVES)
    operator = Product(Kronecker(dense, sparse), Kronecker(sparse, dense))
    models = {
        "parts": declared(
            S.LaggedAction("lag"),
            S.Counter("tenure", 3, "rest", [0.25, 0.75]),
            S.Trait("town", ["north", "south"]),
            S.Controlled("skill", [MOVES, MOVES[::-1]]),
            S.AR1("z", 0.5, n=3),
            shared=["cost"],
            bounds={"gain": (0, 4)},
            n_types=2,
        ),
        "operators": declared(
            S.Joint({"z": [0.0, 1.0], "news": [0.0, 1.0]}, operator),
            S.Markov("weather", Product([[0.25] * 4] * 2, Stack(dense, sparse))),
        ),
        "life_cycle": declared(
            S.Period("age", 0, 3),
            S.Stock("years", 5, {"work": 1}),
            S.Rule("ever", [0, 1], worked_once),
            z,
            final_value=pension,
            reachable_from={"age": 0, "years": 0, "ever": 0},
        ),
        "nonlinear": declared(z, utility=curved, parameters=theta, outcomes={"wage": wage}),
        "free": declared(S.Markov("z", ddc.Free(MOVES)), beta=ddc.Free(0.75)),
        "laws": declared(S.AR1("z", ddc.Free(0.5), n=3), S.Markov("news", drift)),
        "given": declared(
            S.LaggedAction("lag"),
            S.Markov("z", [MOVES, MOVES[::-1]], given=["lag"]),
            S.Markov("price", MOVES, [1.0, 2.0], interpolate=True),
        ),
        "hidden": declared(S.LaggedAction("lag"), S.Markov("z", MOVES, hidden=True)),
        "game": declared(S.LaggedAction("lag"), z, n_players=2),
    }
    return {name: model.with_parameters(theta) for name, model in models.items()}


def built_in():
    """The built-in models, by name."""
    prices = {"mean": [1.0, 0.75], "persistence": 0.5, "shock_covariance": [0.03, 0.02]}
    return {
        "buses": ddc.models.BusEngine(0.875, 8, theta=[3.0, 400.0]),
        "entry_exit": ddc.models.EntryExit(n_grid=2, n_types=1),
        "clubs": ddc.models.ClubStores(torch.ones(5, 5)),
        "cola": ddc.models.Cola(n_grid=2, n_types=1),
        "entry_game": ddc.models.EntryGame(1.0, n_firms=2, shifters=[]),
        "brands": ddc.models.BrandChoice(
            ["a", "b"], prices, 0.875, n_grid=2, theta=[[0.5, -3.0, 0.75]]
        ),
    }


def panel_of(model):
    """A panel from the seed 0."""
    first = {"first_states": {"z": 0.0}} if model.has_horizon else {}
    first = {"first_states": 0} if "town" in model.space.names else first
    return ddc.simulate(model, 12, 4, seed=0, **first)
