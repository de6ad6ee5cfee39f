"""The best response in choice values: Φ_j(v)(x, a) = E_rivals[u_j + β E S(v_j)].

S is the surplus of the shocks, and the rivals choose by their own values in v. The product with ∇Φ
has a closed form in two parts: the change in the player's own surplus, passed through the
transition, and the change in rivals' probabilities, times what each is worth to the player.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.process.discounting import Discounting, discounted
from ddc_torch.process.layout import Precisions, masked, remove_level_, weigh
from ddc_torch.process.policy import OptimalPolicy


@dataclass(eq=False)
class BestResponse:
    """Φ and its Jacobian at the choice values `level`, (types, 1, n), which `policy` acts on."""

    policy: OptimalPolicy
    level: Tensor
    discounting: Discounting
    allowed: Tensor | None
    terms: Callable[[], Sequence[Tensor]]
    """A function that gives the utility's terms. Those by action profile are too large to keep."""
    relative: bool = False
    """Whether the results are relative values, as `remove_level_` defines them."""

    def __post_init__(self) -> None:
        self._beta, self._grid = self.discounting.choosing, self.policy.log_ccp.shape[1:]
        values = masked(self.level.unflatten(-1, self._grid), self.allowed)
        self.surplus = self.policy.shocks.surplus(values, -3)
        self._ccp = Precisions(self.policy.ccp[:, None])

    def image(self, flow: Tensor | None = None) -> Tensor:
        """Return Φ(level), less each player's mean. `flow` is the policy's `own_flow`, if known."""
        flow = self.policy.own_flow(self.terms()) if flow is None else flow
        values = flow[:, None] + self.policy.expect(self.surplus, self._beta)
        values = values.expand(-1, -1, *self._grid).contiguous()
        return remove_level_(values, self.policy.dynamics, self.relative)

    def product(self, change: Tensor) -> Tensor:
        """Return ∇Φ · change, less each player's mean."""
        return remove_level_(self.whole_product(change), self.policy.dynamics, self.relative)

    def whole_product(self, change: Tensor) -> Tensor:
        """Return ∇Φ · change with that mean, as (types, columns, players, actions, L, Z)."""
        change, policy = change.unflatten(-1, self._grid), self.policy
        out = policy.expect(weigh(self._ccp.like(change), change), self._beta)
        out = out.expand(change.shape).contiguous()
        if policy.rivals.exist:
            self._add_reactions(out, policy.log_odds_change(change))
        return out

    def reaction(self, log_ccp: Tensor) -> Tensor:
        """Return the change of Φ as rivals' log P changes, (types, columns, players, ...)."""
        out = torch.zeros_like(log_ccp)
        self._add_reactions(out, log_ccp)
        return out

    @cached_property
    def _add_reactions(self) -> Callable[[Tensor, Tensor], None]:
        later = discounted(self._beta, self.policy.dynamics.expect(self.surplus))
        return self.policy.rivals.reactions(self.terms(), later)


Game = Callable[[Tensor], BestResponse]
"""A game as the search for equilibria sees it: the best response at any choice values."""
