"""The nested logit, in which the shocks of similar actions are correlated.

    I_n = λ_n log Σ_{a in n} exp(v_a / λ_n)      S(v) = log Σ_n exp I_n
    log P_a = (v_a − I_n) / λ_n + I_n − S(v)

I_n is the inclusive value of nest n, and λ_n its dissimilarity.
"""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.errors import ModelError, warn
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.family import Argument, Family, Inputs, Shown, written
from ddc_torch.support.misuse import explaining_misuse

ABOVE_ONE = (
    "No distribution of shocks has a dissimilarity above 1, so the choices need not be those of a "
    "maximising agent, and welfare means little."
)


class NestedLogit(Family):
    """Generalised extreme value shocks, with one level of nests.

    Args:
        nests: Each nest's name, with the names of its actions. Other actions stand alone.
        dissimilarity: λ, which is 1 for the logit, and nears 0 as a nest's shocks become the same.
            It may be `ddc.Free` or a function of theta. One value is common to all nests, and is
            named "dissimilarity". A mapping gives each nest its own, named "dissimilarity.<nest>".
    """

    surplus_constant = float(np.euler_gamma)
    reveals = "A dissimilarity matters only where two of its nest's actions are on offer together."

    @explaining_misuse({})
    def __init__(self, nests: Mapping[str, Sequence[str]], dissimilarity: Any) -> None:
        listed = isinstance(nests, Mapping) and nests
        if not listed or not all(map(_is_listing, nests.values())):
            raise ModelError(
                f"nests is {nests!r:.60}. Give each nest's name with a list of its actions, as in "
                '{"workshop": ["repair", "replace"]}.'
            )
        self.nests = {str(name): _names(members) for name, members in nests.items()}
        self.dissimilarity = dissimilarity
        if isinstance(dissimilarity, Mapping | pd.Series):
            self.dissimilarity = {str(name): value for name, value in dissimilarity.items()}
            if set(self.dissimilarity) != set(self.nests):
                raise ModelError(
                    f"dissimilarity has the keys {[*self.dissimilarity]}, but the nests are "
                    f"{list(nests)}. Give one value for each nest, or one for all."
                )
        given = self.dissimilarity
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(value, Real) and float(value) > 1:
                warn(f"The dissimilarity is {value:g}. {ABOVE_ONE} Give one from 0 to 1.")

    def arguments(self, actions: Sequence[str]) -> list[Argument]:
        members = [action for nest in self.nests.values() for action in nest]
        for name, nest in self.nests.items():
            if not nest:
                raise ModelError(f"The nest {name!r} is empty. List its actions, or drop it.")
            for action in nest:
                if action not in actions:
                    raise ModelError(
                        f"The nest {name!r} has {action!r}, but the actions are {list(actions)}."
                    )
                if members.count(action) > 1:
                    raise ModelError(f"{action!r} is listed twice. Put it in one nest, once.")
        if not isinstance(self.dissimilarity, Mapping):
            return [Argument("dissimilarity", self.dissimilarity, "positive")]
        return [
            Argument(f"dissimilarity.{name}", self.dissimilarity[name], "positive")
            for name in self.nests
        ]

    def surplus_of(self, inputs: Inputs) -> Tensor:
        inclusive, _ = self._levels(inputs)
        return inputs.values.detach().amax(-1) + inclusive.logsumexp(0)

    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        inclusive, within = self._levels(inputs)
        of_nests = inclusive.log_softmax(0).unbind()
        logs = torch.stack([of_nests[nest] + share for nest, share in within]).movedim(0, -1)
        return logs.clamp_min(UNAVAILABLE)

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        apart, scales = np.triu(shown.together, 1), []
        for number, nest in enumerate(self.nests.values()):
            members = [*map(self.setting.actions.index, nest)]
            within = np.ix_(members, members)
            scales += [numbers[:, number % numbers.shape[1]]] * bool(apart[within].any())
            apart[within] = False
        # The choice between nests has the scale 1.
        return [], scales + [numbers.new_ones(len(numbers))] * bool(apart.any())

    def typical_size(self, n_actions: int) -> float:
        return 1.0

    def _levels(self, inputs: Inputs) -> tuple[Tensor, list[tuple[int, Tensor | float]]]:
        """Return I less the best value, nests first; and each action's nest and log share in it."""
        values, actions = inputs.values, self.setting.actions
        behind = (values - values.detach().amax(-1, keepdim=True)).unbind(-1)
        numbers, inclusive = inputs.numbers.unbind(-1), list[Tensor]()
        within: dict[int, tuple[int, Tensor | float]] = {}
        for number, nest in enumerate(self.nests.values()):
            members, weight = [*map(actions.index, nest)], numbers[number % len(numbers)]
            table = torch.stack([behind[action] for action in members])
            # From the nest's own best value, so that a nest with nothing on offer stays finite.
            best = table.detach().amax(0)
            scaled = (table - best).clamp_min(UNAVAILABLE) / weight
            total = scaled.logsumexp(0)
            shares = zip(members, scaled - total, strict=True)
            within |= {action: (number, share) for action, share in shares}
            inclusive.append(best + weight * total)
        for action in (action for action in range(len(actions)) if action not in within):
            within[action] = (len(inclusive), 0.0)
            inclusive.append(behind[action])
        return torch.stack(inclusive), [within[action] for action in range(len(actions))]

    def __repr__(self) -> str:
        nests = {name: list(members) for name, members in self.nests.items()}
        return f"NestedLogit({nests}, {written(self.dissimilarity)})"


def _is_listing(members: Any) -> bool:
    return isinstance(members, Collection) and not isinstance(members, str | Mapping)


def _names(members: Collection[Any]) -> tuple[str, ...]:
    names = [*map(str, members)]
    return tuple(sorted(names) if isinstance(members, set | frozenset) else names)
