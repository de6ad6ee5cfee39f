"""Wholesale club stores, as in Dearing and Blevins (2025).

An active chain j earns FC_j + RS·size − RN·log(1 + active rivals) − EC·(1 − own lag).
"""

from functools import partial
from typing import Any

from torch import Tensor

from ddc_torch.models.base import Model
from ddc_torch.operators import as_operator
from ddc_torch.parts.argument_checks import as_float64, positive_integer
from ddc_torch.parts.model_arguments import explained
from ddc_torch.parts.parameters.free import Free, start_of
from ddc_torch.parts.states import LaggedAction, Markov
from ddc_torch.parts.utility.flow_utility import Feature
from ddc_torch.parts.utility.formula_arguments import Action, State
from ddc_torch.support.torch_modes import requiring_grad


class ClubStores(Model):
    """The entry game of wholesale club chains, after Dearing and Blevins (2025).

    Args:
        size_transition: Counts or probabilities of the moves between the market sizes 1, 2, …
        n_firms: The number of chains, each with its own constant.
        beta: The discount factor. It and `size_transition` may be `ddc.Free`.
        options: Further arguments of `Model`.
    """

    @explained
    def __init__(
        self, size_transition: Any, n_firms: int = 3, beta: Any = 0.95, **options: Any
    ) -> None:
        table = as_operator(start_of(size_transition), "size_transition").to_dense()
        counts = as_float64(table, "size_transition")
        firms = range(positive_integer(n_firms, "n_firms"))
        features: dict[str, Feature] = {f"FC{j + 1}": partial(_own_constant, j) for j in firms}
        features["RS"] = lambda x, a: a["active"] * x.size
        features["RN"] = lambda x, a: -a["active"] * a.rivals("active").log1p()
        features["EC"] = lambda x, a: -a["active"] * (1 - x.lag)
        matrix = counts / counts.sum(-1, keepdim=True).clamp_min(1e-300)
        chain = Free(matrix) if isinstance(size_transition, Free) else matrix
        super().__init__(
            [LaggedAction("lag"), Markov("size", chain, range(1, len(counts) + 1))],
            ["inactive", "active"],
            features,
            beta=beta,
            n_players=n_firms,
            **options,
        )
        self._constants = requiring_grad(size_transition=size_transition)


def _own_constant(firm: int, x: State, a: Action) -> Tensor:
    return a["active"] * float(a.player == firm)
