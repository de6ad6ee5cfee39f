"""The paper's entry game, after Aguirregabiria and Mira (2007).

An active firm j earns RS·size + Σ Z_k·shifter_k − RC·log(1 + active rivals) − EC·(1 − own lag)
− FC_j. Shifters alternate between demand (plus sign) and cost (minus sign).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from ddc_torch.errors import warn
from ddc_torch.models.base import Model
from ddc_torch.models.built_in.published import design_values
from ddc_torch.operators import as_operator
from ddc_torch.parts.argument_checks import player_count
from ddc_torch.parts.model_arguments import explained
from ddc_torch.parts.parameters.free import start_of
from ddc_torch.parts.states import AR1, LaggedAction, Markov
from ddc_torch.parts.states.properties import name_of
from ddc_torch.parts.utility.flow_utility import Feature
from ddc_torch.parts.utility.formula_arguments import Action, State

_MILD = 2.4
SIZE_TRANSITION = (
    (0.8, 0.2, 0.0, 0.0, 0.0),
    (0.2, 0.6, 0.2, 0.0, 0.0),
    (0.0, 0.2, 0.6, 0.2, 0.0),
    (0.0, 0.0, 0.2, 0.6, 0.2),
    (0.0, 0.0, 0.0, 0.2, 0.8),
)


class EntryGame(Model):
    """The paper's game of entry and exit between several firms, with its θ.

    Args:
        competition: The effect RC of rivals. The unstable designs have 2.4 (mild) and 4 (severe).
        n_firms: The number of firms. Firm j has the fixed cost 2 − j/10.
        beta: The discount factor.
        size_transition: The chain of the market's size, which takes the values 1, 2, …
        shifters: Further exogenous variables. The default is two AR(1) on five points.
        options: Further arguments of `Model`.
    """

    @explained
    def __init__(
        self,
        competition: float = _MILD,
        n_firms: int = 7,
        beta: Any = 0.95,
        *,
        size_transition: Any = SIZE_TRANSITION,
        shifters: Sequence[Markov] | None = None,
        **options: Any,
    ) -> None:
        firms = range(player_count(n_firms, "n_firms"))
        if shifters is None:
            shifters = [AR1("z1", rho=0.6, n=5), AR1("z2", rho=0.6, n=5)]
        features: dict[str, Feature] = {"RS": lambda x, a: a["active"] * x.size}
        for k, shifter in enumerate(shifters):
            features[f"Z{k + 1}"] = partial(_shifter, name_of(shifter), (-1) ** k)
        features["RC"] = lambda x, a: -a["active"] * a.rivals("active").log1p()
        features["EC"] = lambda x, a: -a["active"] * (1 - x.lag)
        features |= {f"FC{firm + 1}": partial(_fixed_cost, firm) for firm in firms}
        theta = [1.0, *((0.5, 0.3)[k % 2] for k in range(len(shifters))), competition, 1.0]
        theta += [(19 - firm) / 10 for firm in firms]
        n_sizes = as_operator(start_of(size_transition), "size_transition").shape[0]
        size = Markov("size", size_transition, range(1, n_sizes + 1))
        super().__init__(
            [LaggedAction("lag"), size, *shifters],
            ["inactive", "active"],
            beta=beta,
            n_players=n_firms,
            **design_values([theta], [1.0], {"features": features, **options}),
        )
        if competition != _MILD and options.get("theta") is not None and "RC" in self.names:
            held = self.theta[:, self.names.index("RC")].tolist()
            if competition not in held:
                warn(
                    f"competition={competition:g} has no effect, as theta gives 'RC' the value "
                    f"{held[0]:g}. Give only one of the two."
                )


def _shifter(name: str, sign: int, x: State, a: Action) -> Tensor:
    return sign * a["active"] * x[name]


def _fixed_cost(firm: int, x: State, a: Action) -> Tensor:
    return -a["active"] * float(a.player == firm)
