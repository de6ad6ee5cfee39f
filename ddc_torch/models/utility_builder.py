"""Turns a model's formulas into its flow utility, as tables or as a function of θ.

In a life cycle's last period the utility also holds β·E[final value | x, action profile].
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ddc_torch.models.choice_sets import ChoiceSets
from ddc_torch.parts.utility.flow_utility import (
    Domain,
    LinearUtility,
    NonlinearUtility,
    UndefinedUtility,
    UtilityFunction,
)
from ddc_torch.parts.utility.formula_arguments import Parameters
from ddc_torch.process.discounted_transition import DiscountedTransition
from ddc_torch.process.discounting import discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import underlying


@dataclass(frozen=True)
class UtilityBuilder:
    """It is made anew for each use, as `functional_call` and `.to` exchange a model's tensors."""

    choice_sets: ChoiceSets
    names: tuple[str, ...]
    dynamics: Dynamics
    utility: UtilityFunction
    motion: Callable[[Tensor], DiscountedTransition]

    @property
    def _has_final_value(self) -> bool:
        return self.dynamics.after is not None

    def tables(
        self, states: Tensor | None, exact: Mapping[str, Tensor] | None, trained: bool
    ) -> LinearUtility:
        """Evaluate the features: unless `trained`, on the CPU, where a user's own tables are."""
        domain = self.choice_sets.domain(states, exact, on_cpu=not trained)
        tables = LinearUtility(self.choice_sets.declaration.features or {}, domain, len(self.names))
        return tables.to(self.dynamics.profiles.device)

    def formula(
        self, states: Tensor | None, exact: Mapping[str, Tensor] | None, columns: list[int] | None
    ) -> NonlinearUtility:
        """Return the utility as a function of θ, with derivatives in these columns, or in all."""
        domain = self.choice_sets.domain(states, exact)
        final = self._final_term if self._has_final_value else None
        return NonlinearUtility(self.utility, self.names, domain, final, columns)

    @torch.no_grad()
    def columns_read(self, theta: Tensor, motion_columns: tuple[int, ...]) -> list[int]:
        """List the columns of θ that it reads. Any other would add zeros to every linear system."""
        named, domain = Parameters(self.names, theta), self.choice_sets.domain(None, None)
        for player in range(len(domain.profiles)):
            domain.evaluate(partial(self.utility, named), player, "The utility")
        if not self._has_final_value:
            return sorted(map(self.names.index, named._read))
        self._final_values(self.dynamics, named, 1)
        return sorted({*map(self.names.index, named._read), *motion_columns})

    def _final_values(self, dynamics: Dynamics, named: Parameters, n_types: int) -> Tensor:
        """Evaluate `final_value` on the states after the last period, (types, players, L, Z)."""
        declared = self.choice_sets.declaration
        worth = declared.final_value
        assert dynamics.after and worth is not None
        domain = Domain(dynamics.after, declared.actions, dynamics.profiles)
        values = [
            domain.evaluate(lambda x, _: worth(named, x), player, "final_value", n_types)[:, 0]
            for player in range(declared.n_players)
        ]
        return torch.stack([each.expand(-1, *dynamics.after.shape) for each in values], 1)

    def _final_term(self, theta: Tensor) -> Tensor:
        """Return β·E[final value | x, profile] in the last period, and 0 before it."""
        motion = self.motion(theta)
        dynamics = motion.dynamics
        assert dynamics.after
        values = self._final_values(dynamics, Parameters(self.names, theta), len(theta))
        if not check_or_defer(values.isfinite()):
            bad = ~underlying(values).isfinite().reshape(-1, dynamics.after.size)
            state = dynamics.after.describe(int(bad.any(0).nonzero()[0]), numbered=False)
            raise UndefinedUtility(
                f"final_value is not finite in {state}. Make it finite in every state that can "
                "follow the last period, or bound the parameters to where it is."
            )
        expected = discounted(motion.discounting.choosing, dynamics.closing.expect(values))
        expected = expected.expand(-1, -1, -1, *dynamics.closing.shape)
        return nn.functional.pad(expected, (0, 0, dynamics.shape[0] - expected.shape[-2], 0))
