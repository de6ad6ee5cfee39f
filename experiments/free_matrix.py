"""The benchmark's model with many free probabilities."""

import numpy as np

import ddc_torch as ddc


def free_matrix(n: int = 9) -> ddc.Model:
    """Entry and exit in a market of n sizes, whose whole transition matrix is estimated.

    The model holds its true values. In 5,000 firms over 20 periods, every move is seen.
    """
    sizes = np.linspace(-1, 1, n)
    weights = np.exp(-1.5 * np.abs(sizes[:, None] - sizes))
    matrix = weights / weights.sum(1, keepdims=True)
    states = [ddc.states.LaggedAction(), ddc.states.Markov("size", ddc.Free(matrix), sizes)]
    features = {
        "profit": lambda x, a: a["in"] * x.size,
        "fixed_cost": lambda x, a: -a["in"],
        "entry_cost": lambda x, a: -a["in"] * (1 - x.lag),
    }
    model = ddc.Model(states, ["out", "in"], features, beta=0.95)
    return model.with_parameters([1.5, 0.3, 2.0])
