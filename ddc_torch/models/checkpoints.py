"""What a model's state dict holds beside its tensors: the equilibrium that a game plays."""

import math
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.models.structure import Structure
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.process.games.branch import Branch
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.support.torch_modes import tracked

DECLARED = ("dynamics.", "linear_utility.", "allowed")
"""How the names begin of the tensors that follow from a model's declaration."""

_EQUILIBRIUM = "last_equilibrium"


class Checkpointed(Structure):
    """A structure with types, whose state survives `state_dict` and `load_state_dict`."""

    theta: torch.nn.Parameter
    redeclared: bool = False
    """Whether a state dict brought other transitions or features than those declared."""

    @property
    def n_types(self) -> int:
        """M."""
        return len(self.theta)

    @property
    def is_mixture(self) -> bool:
        """Whether the likelihood sums over something unseen: types, or hidden paths."""
        return self.n_types > 1 or bool(self.space.hidden)

    @property
    def equilibrium(self) -> Tensor | None:
        """The one that a game was estimated at or last played, (types, players, states, actions).

        `model(panel)`, `solve`, `simulate` and `counterfactual` keep to it. Set it to choice
        probabilities or a solution to choose one, or to None to begin afresh.
        """
        log_ccp = self._warm.branch.log_ccp
        return None if log_ccp is None else log_ccp.to(self.origin.device).exp().flatten(3).mT

    @equilibrium.setter
    def equilibrium(self, start: Any) -> None:
        if self.n_players == 1 and start is not None:
            raise OptionError("A single agent's model has one solution, and no equilibrium to set.")
        self._warm = WarmStart(branch=Branch(None if start is None else self.log_ccp_from(start)))

    def _keep_equilibrium(self, original: "Checkpointed") -> None:
        """Hold the equilibrium of the model that this is a copy of, if its states are the same."""
        old, new = original.space, self.space
        if (old.names, old.shape) == (new.names, new.shape) and (old.codes() == new.codes()).all():
            self._warm = WarmStart(branch=Branch(original._warm.branch.log_ccp))

    def log_ccp_from(self, start: Any) -> Tensor:
        """Log probabilities in the inner layout, from a solution or what is shaped like its ccp."""
        ccp = as_float64(getattr(start, "ccp", start), "init")
        players = (self.n_players,) if self.n_players > 1 else ()
        shape = (self.n_types, *players, self.n_states, self.n_actions)
        if tuple(ccp.shape) != shape or bool((ccp < 0).any()):
            raise OptionError(
                f"init has shape {tuple(ccp.shape)}. Give choice probabilities of shape {shape}."
            )
        grid = (self.n_types, self.n_players, self.n_actions, *self.space.shape)
        return self.log_ccp(ccp.to(self.origin).clamp_min(1e-300).log().mT.reshape(grid))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.n_players > 1:
            shape = (self.n_types, self.n_players, self.n_states, self.n_actions)
            known = self.equilibrium
            played = self.origin.new_full(shape, math.nan) if known is None else known.contiguous()
            destination[prefix + _EQUILIBRIUM] = played

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        # Those of version 0.1 have neither β nor an equilibrium.
        state_dict.setdefault(prefix + "beta_tensor", self.beta_tensor.detach())
        played = state_dict.pop(prefix + _EQUILIBRIUM, None) if self.n_players > 1 else None
        for name, own in self.named_buffers():
            given = state_dict.get(prefix + name)
            if name.startswith(DECLARED) and given is not None:
                fits = given.shape == own.shape and not tracked(own)
                self.redeclared |= fits and not torch.allclose(given.to(own), own, 1e-10, 1e-12)
        own_copies: dict[int, Tensor] = {}
        for part, name, table in self._large_tables():
            part._buffers[name] = own_copies.setdefault(id(table), table.clone())
        if self.features_change:
            self.linear_utility = None
            for key in [key for key in state_dict if key.startswith(prefix + "linear_utility.")]:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *others)
        known = played is not None and len(played) == self.n_types and bool(played.isfinite().all())
        self.equilibrium = played if known else None
