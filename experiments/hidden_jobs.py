"""Two benchmark jobs with known hidden chains: our call, and the one that it is held to."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.api import prepare

Calls = tuple[Callable[[], object], Callable[[], object]]

LEVELS, PACKS, BETA = 32, np.array([0, 2, 4]), 0.95
PRICES, PRICE_MOVES = np.array([1.0, 0.6]), np.array([[0.8, 0.2], [0.7, 0.3]])
USE = (0.15, 0.7, 0.15)
"""The chances that a household uses 0, 1 and 2 units in a period."""
START = [0.5, 0.05, 1.0]

ON_HAND = np.minimum(PACKS[:, None] + np.arange(LEVELS), LEVELS - 1)
"""By last period's purchase and what was left before it."""
LEFT_MOVES = sum(
    chance * np.eye(LEVELS)[np.maximum(ON_HAND - used, 0)] for used, chance in enumerate(USE)
)


def inventory() -> ddc.Model:
    """Households buy 0, 2 or 4 units. Only they see their stock."""

    def on_hand(x):
        return torch.as_tensor(ON_HAND)[x.position_of("lag"), x.position_of("left")].double()

    anywhere = np.full(LEVELS, 1 / LEVELS)
    states = [
        ddc.states.LaggedAction("lag"),
        ddc.states.Markov("price", PRICE_MOVES, PRICES),
        ddc.states.Markov("left", LEFT_MOVES, given=["lag"], hidden=True, first=anywhere),
    ]
    features = {
        "spending": lambda x, a: -x.price * a.select(PACKS.tolist()),
        "storage": lambda x, a: -0.1 * on_hand(x).square(),
        "stockout": lambda x, a: -1.0 * (on_hand(x) == 0),
    }
    return ddc.Model(states, len(PACKS), features, beta=BETA, theta=[1.0, 0.1, 2.0])


def numpy_inventory(lag: np.ndarray, price: np.ndarray, bought: np.ndarray) -> np.ndarray:
    """BFGS on finite differences, with dense policy iteration. The data are (periods, units)."""
    n_packs, shape = len(PACKS), (len(PACKS), len(PRICES), LEVELS)
    size = int(np.prod(shape))
    moves = np.einsum("am,pq,lij->alpimqj", np.eye(n_packs), PRICE_MOVES, LEFT_MOVES)
    moves = moves.reshape(n_packs, size, size)
    stock = ON_HAND[None, :, None]
    parts = (-PACKS[:, None, None, None] * PRICES[:, None], -0.1 * stock**2, -1.0 * (stock == 0))
    features = np.stack([np.broadcast_to(part, (n_packs, *shape)) for part in parts], -1)

    def mean_loss(theta: np.ndarray) -> float:
        flow, values = (features @ theta).reshape(n_packs, size), np.zeros(size)
        while True:
            choice_values = flow + BETA * moves @ values
            ccp = np.exp(log_softmax(choice_values, 0))
            if abs(residual := logsumexp(choice_values, 0) - values).max() < 1e-10:
                break
            policy_moves = (ccp[..., None] * moves).sum(0)
            values = values + np.linalg.solve(np.eye(size) - BETA * policy_moves, residual)
        chances = ccp.reshape(n_packs, *shape)[bought, lag, price]
        filtered, loglik = np.full(chances.shape[1:], 1 / LEVELS), 0.0
        for period, chance in enumerate(chances):
            totals = (joint := filtered * chance).sum(1, keepdims=True)
            filtered = ((joint / totals)[:, None] @ LEFT_MOVES[lag[period]])[:, 0]
            loglik += np.log(totals).sum()
        return -loglik / bought.size

    return minimize(mean_loss, START, method="BFGS").x


def inventory_fits(n_units: int = 100, n_periods: int = 20) -> Calls:
    """One start of `estimate`, and NumPy's from the same values. They must agree."""
    model = inventory()
    panel = ddc.simulate(model, n_units, n_periods, first_states={"lag": "0", "price": 1.0})
    columns = [model.space.position(name, panel.state) for name in ("lag", "price")]
    columns = [each.view(n_units, n_periods).T.numpy() for each in (*columns, panel.action)]
    ours = partial(ddc.estimate, model, panel, init={"theta": [START]}, progress=False)
    theirs = partial(numpy_inventory, *columns)
    np.testing.assert_allclose(ours().theta[0], theirs(), atol=0.01)
    return ours, theirs


def wage_shocks() -> ddc.Model:
    """Two occupations, whose wage offers each have a hidden shock on three Gauss–Hermite nodes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    redrawn = np.tile(weights / weights.sum(), (3, 1))
    shocks = [ddc.states.Markov(name, redrawn, nodes, hidden=True) for name in ("office", "shop")]

    def offer(theta, x, a):
        office = 1.0 + theta.office_loading * x.office
        return a["office"] * office + a["shop"] * (1.2 + theta.shop_loading * x.shop)

    return ddc.Model(
        [ddc.states.Period("age", 0, 3), *shocks],
        ["home", "office", "shop"],
        utility=lambda theta, x, a: 1.5 * offer(theta, x, a) - theta.effort * (a != "home"),
        outcomes={"wage": lambda theta, x, a: Normal(offer(theta, x, a), 0.3 - 0.3 * a["home"])},
        parameters={"office_loading": 0.5, "shop_loading": 0.4, "effort": 1.5},
        reachable_from={"age": 0},
        beta=0.9,
    )


def shock_fits() -> Calls:
    """The whole estimate, and its search without the signing of the two loadings that follows."""
    model = wage_shocks()
    panel, options = ddc.simulate(model, n_units=300, n_periods=4), {"init": model, "tol": 1e-4}
    return (
        partial(ddc.estimate, model, panel, progress=False, **options),
        lambda: prepare(model, panel, **options).finish(),
    )
