"""The nested logit, in which the shocks of similar actions are correlated.

    I_n = λ_n log Σ_{a in n} exp(v_a / λ_n)      S(v) = log Σ_n exp I_n
    log P_a = (v_a − I_n) / λ_n + I_n − S(v)

I_n is the inclusive value of nest n, and λ_n its dissimilarity. With a scale σ, v is in units of σ.
"""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.errors import ModelError, warn
from ddc_torch.shocks.base import RULED_OUT, UNAVAILABLE
from ddc_torch.shocks.family import Argument, Family, Inputs, Shown, written
from ddc_torch.shocks.scaled_logit import scaled, scaled_surplus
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
        scale: What the shocks are multiplied by, so that the utility can be in money. It may be
            `ddc.Free`, which is named "scale", or a function of theta.
    """

    surplus_constant = float(np.euler_gamma)
    scale: Any = 1.0
    has_scale = False
    """Whether the scale is other than a plain 1. It is then the last of the numbers."""
    reveals = "A dissimilarity matters only where two of its nest's actions are on offer together."

    @explaining_misuse({})
    def __init__(
        self, nests: Mapping[str, Sequence[str]], dissimilarity: Any, scale: Any = 1.0
    ) -> None:
        if not (isinstance(scale, Real) and scale == 1):
            self.scale, self.has_scale, self.surplus_constant = scale, True, 0.0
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
        scale = [Argument("scale", self.scale, "positive")] * self.has_scale
        if not isinstance(self.dissimilarity, Mapping):
            return [Argument("dissimilarity", self.dissimilarity, "positive"), *scale]
        return [
            Argument(f"dissimilarity.{name}", self.dissimilarity[name], "positive")
            for name in self.nests
        ] + scale

    def surplus_of(self, inputs: Inputs) -> Tensor:
        inclusive, _ = self._levels(inputs)
        if self.has_scale:
            return scaled_surplus(inputs, inclusive.logsumexp(0), self.setting.ends)
        return inputs.values.detach().amax(-1) + inclusive.logsumexp(0)

    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        inclusive, within = self._levels(inputs)
        of_nests = inclusive.log_softmax(0).unbind()
        logs = torch.stack([of_nests[nest] + share for nest, share in within]).movedim(0, -1)
        return logs.clamp_min(UNAVAILABLE)

    def inverse(self, log_ccp: Tensor, dim: int) -> Tensor:
        def values_of(inputs: Inputs) -> Tensor:
            # v_a = σ (log P_n + λ_n log P_a|n), up to a constant.
            values = [*inputs.values.unbind(-1)]
            for members, weight in self._weighted_nests(inputs.numbers):
                of_nest = torch.stack([values[action] for action in members]).logsumexp(0)
                for action in members:
                    values[action] = of_nest + weight * (values[action] - of_nest)
            return torch.stack(values, -1) * (inputs.numbers[..., -1:] if self.has_scale else 1.0)

        values = self.by_state(values_of, log_ccp, dim)
        return self.normalised(values.where(log_ccp > -RULED_OUT, UNAVAILABLE), dim)

    def above_one(self, numbers: Tensor, entries: Sequence[int]) -> dict[int, float]:
        """Return those of these entries that are a dissimilarity above 1 in some type."""
        highest = numbers.amax(0).tolist()[: -1 if self.has_scale else None]
        return {k: value for k, value in enumerate(highest) if k in entries and value > 1 + 1e-9}

    def sizes(self, numbers: Tensor, means: Tensor) -> dict[int, float]:
        return {len(numbers) - 1: float(numbers[-1])} if self.has_scale else {}

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        apart, scales = np.triu(shown.together, 1), []
        scale = numbers[:, -1] if self.has_scale else numbers.new_ones(len(numbers))
        for members, weight in self._weighted_nests(numbers):
            within = np.ix_(members, members)
            scales += [scale * weight] * bool(apart[within].any())
            apart[within] = False
        # The choice between nests has the scale itself.
        return [], scales + [scale] * bool(apart.any())

    def typical_size(self, n_actions: int) -> float:
        is_set = self.has_scale and self.numbers is not None
        return float(self.tensors()[0].detach()[:, -1].mean()) if is_set else 1.0

    def _weighted_nests(self, numbers: Tensor) -> list[tuple[list[int], Tensor]]:
        """List each nest's actions with its dissimilarity."""
        weights = numbers.unbind(-1)[: -1 if self.has_scale else None]
        return [
            ([*map(self.setting.actions.index, nest)], weights[number % len(weights)])
            for number, nest in enumerate(self.nests.values())
        ]

    def _levels(self, inputs: Inputs) -> tuple[Tensor, list[tuple[int, Tensor | float]]]:
        """Return I less the best value, nests first; and each action's nest and log share in it."""
        values, actions = scaled(inputs) if self.has_scale else inputs.values, self.setting.actions
        behind = (values - values.detach().amax(-1, keepdim=True)).unbind(-1)
        inclusive = list[Tensor]()
        within: dict[int, tuple[int, Tensor | float]] = {}
        for number, (members, weight) in enumerate(self._weighted_nests(inputs.numbers)):
            table = torch.stack([behind[action] for action in members])
            # From the nest's own best value, so that a nest with nothing on offer stays finite.
            best = table.detach().amax(0)
            gaps = (table - best).clamp_min(UNAVAILABLE) / weight
            total = gaps.logsumexp(0)
            shares = zip(members, gaps - total, strict=True)
            within |= {action: (number, share) for action, share in shares}
            inclusive.append(best + weight * total)
        for action in (action for action in range(len(actions)) if action not in within):
            within[action] = (len(inclusive), 0.0)
            inclusive.append(behind[action])
        return torch.stack(inclusive), [within[action] for action in range(len(actions))]

    def __repr__(self) -> str:
        nests = {name: list(members) for name, members in self.nests.items()}
        scale = f", scale={written(self.scale)}" * self.has_scale
        return f"NestedLogit({nests}, {written(self.dissimilarity)}{scale})"


def _is_listing(members: Any) -> bool:
    return isinstance(members, Collection) and not isinstance(members, str | Mapping)


def _names(members: Collection[Any]) -> tuple[str, ...]:
    names = [*map(str, members)]
    return tuple(sorted(names) if isinstance(members, set | frozenset) else names)
