"""Cinemas in small towns: an industry of anonymous firms, which differ only in their shocks.

An incumbent that stays earns RS·size − RN·log(1 + other incumbents) − FC, and an entrant pays EC.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.models.base import Model
from ddc_torch.operators import as_operator
from ddc_torch.parts.firms.industry import Firms
from ddc_torch.parts.model_arguments import explained
from ddc_torch.parts.parameters.free import start_of
from ddc_torch.parts.states import Markov
from ddc_torch.parts.utility.flow_utility import Feature
from ddc_torch.parts.utility.formula_arguments import Action, State


class Cinemas(Model):
    """A game of entry and exit for `ddc.datasets.cinemas`, with private logit shocks.

    Args:
        size_transition: The transition of the market's size, on even points from 0 to 3.
        most, entrants: These are as in `ddc.Firms`.
        beta: The discount factor. It and `size_transition` may be `ddc.Free`.
        options: Further arguments of `Model`.
    """

    @explained
    def __init__(
        self,
        size_transition: Any,
        most: int = 12,
        entrants: int = 4,
        beta: Any = 0.95,
        **options: Any,
    ) -> None:
        n_sizes = as_operator(start_of(size_transition), "size_transition").shape[0]
        features: dict[str, Feature] = {
            "RS": lambda x, a: _stays(x, a) * x.size,
            "RN": lambda x, a: -_stays(x, a) * x.rivals().log1p(),
            "FC": lambda x, a: -_stays(x, a),
            "EC": lambda x, a: -a["stay"] * x.entrant,
        }
        super().__init__(
            [Markov("size", size_transition, np.linspace(0, 3, n_sizes))],
            ["leave", "stay"],
            features,
            beta=beta,
            terminal=["leave"],
            firms=Firms(most, entrants),
            **options,
        )


def _stays(x: State, a: Action) -> Tensor:
    is_incumbent: Tensor = 1 - x.entrant
    return a["stay"] * is_incumbent
