"""The values that a model holds (θ, the shares π, a game's equilibrium), and its state dict."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ddc_torch.errors import DDCWarning, ModelError, OptionError, warn
from ddc_torch.models.structure import Structure
from ddc_torch.parts.argument_checks import as_float64, type_count
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.parameter_names import laid_out
from ddc_torch.parts.parameters.constraints import Constraints, among
from ddc_torch.parts.user_formulas import leaves
from ddc_torch.process.warm_start import Branch, WarmStart
from ddc_torch.support.torch_modes import tracked, transformed

DECLARED = ("dynamics.", "linear_utility.", "allowed")
"""The prefixes, in a state dict, of the tensors that follow from a model's declaration."""

LEAST_CARRIED = 1e-6
"""The floor of a probability that is carried to other points by its fit, which may be negative."""

_EQUILIBRIUM = "last_equilibrium"
_ESTIMATED = ("theta", "pi_logits", "type_effects")


class ParametricStructure(Structure):
    """A structure with unobserved types, each of which has a row of θ and a share."""

    theta: nn.Parameter
    constraints: Constraints
    type_covariates: tuple[str, ...]
    redeclared: bool = False
    """Whether a state dict brought other transitions or features than those declared."""
    _constants: tuple[str, ...] = ()
    _widths: tuple[int, ...] = ()
    """The numbers of features and of parameters that the user named. β and transitions follow."""

    @property
    def n_types(self) -> int:
        """The number of unobserved types, which is the number of rows of θ."""
        return len(self.theta)

    @property
    def is_mixture(self) -> bool:
        """Whether the likelihood sums over something unseen: types, or hidden paths."""
        return self.n_types > 1 or bool(self.space.hidden)

    @property
    def pi(self) -> Tensor:
        """The types' shares in the population. With type covariates, these are at zero."""
        return torch.softmax(self.pi_logits, 0)

    def type_logits(self) -> Tensor:
        """Return the intercepts and effects in the types' logits, (types, 1 + covariates)."""
        return torch.cat([self.pi_logits[:, None], self.type_effects], 1)

    @property
    def constants(self) -> list[str]:
        """Descriptions of the model's inputs that require a gradient, but can get none."""
        axes = [f"the {name} of {a.name!r}" for a in self.space.axes for name in a.constants]
        return [*self._constants, *axes]

    def own_parameters(self) -> dict[str, nn.Parameter]:
        """Return the parameters beside θ and the types' logits, such as a network's weights."""
        return {n: p for n, p in self.named_parameters() if n not in _ESTIMATED}

    @property
    def has_linear_values(self) -> bool:
        """Whether the values of following a policy are linear in θ."""
        return self.is_linear and not self.motion_columns

    @property
    def loading(self) -> Tensor:
        """Which parameter each derivative of the values is in, (players, derivatives, d).

        The utility's slots come first, and then the `motion_columns`.
        """
        slots = self.flow.loading
        if not self.motion_columns:
            return slots
        moving = torch.eye(len(self.names), dtype=slots.dtype, device=slots.device)
        return torch.cat([slots, moving[[*self.motion_columns]].expand(len(slots), -1, -1)], 1)

    @property
    def choice_columns(self) -> list[int]:
        """The columns of θ that move a choice. The others belong to outcomes alone."""
        if self.is_linear:
            return sorted({*range(len(self.declaration.features or ())), *self.motion_columns})
        return sorted({*self.formula().columns, *self.motion_columns})

    def require_as_declared(self) -> None:
        """Refuse to build the model again, if that would lose what a state dict brought."""
        if self.redeclared:
            raise ModelError(
                "The model has loaded transitions or features that differ from those it was built "
                "with. Build it with the saved ones, and then change its states."
            )

    def settled(self) -> Self:
        """Freeze this copy: networks stop dropping out, and trained features become tables."""
        self.eval()
        if self.features_change:
            with torch.no_grad():
                self.linear_utility = self._tables()
        return self

    @property
    def equilibrium(self) -> Tensor | None:
        """The equilibrium that a game was estimated at, or last played, as choice probabilities.

        They are (types, [players,] states, actions). `model(panel)`, `solve`, `simulate` and
        `counterfactual` keep to it. Set it to probabilities or a solution, or to None to forget it.
        """
        log_ccp = self._warm.branch.log_ccp
        if log_ccp is None:
            return None
        return log_ccp.to(self.origin.device).exp().flatten(3).mT.squeeze(1)

    @equilibrium.setter
    def equilibrium(self, start: Any) -> None:
        if not self.is_game and start is not None:
            raise OptionError("A single agent's model has one solution, and no equilibrium to set.")
        self._warm = WarmStart(branch=Branch(None if start is None else self.log_ccp_from(start)))

    def _keep_equilibrium(self, original: "ParametricStructure") -> None:
        """Hold the equilibrium of the model that this is a copy of, if its states are the same."""
        old, new = original.space, self.space
        if (old.names, old.shape) == (new.names, new.shape) and (old.codes() == new.codes()).all():
            self._warm = WarmStart(branch=Branch(original._warm.branch.log_ccp))

    @property
    def _ccp_shape(self) -> tuple[int, ...]:
        players = (self.n_players,) if self.n_players > 1 else ()
        return (self.n_types, *players, self.n_states, self.n_actions)

    def log_ccp_from(self, start: Any) -> Tensor:
        """Return log probabilities on the grid, from a solution or an array like its `ccp`."""
        ccp = as_float64(getattr(start, "ccp", start), "init")
        cloud = getattr(getattr(start, "model", None), "cloud", None)
        if cloud and self.cloud and cloud is not self.cloud and cloud.names == self.cloud.names:
            ccp = cloud.carried(ccp.mT, self.cloud).mT.clamp_min(LEAST_CARRIED)
        if tuple(ccp.shape) != (shape := self._ccp_shape) or bool((ccp < 0).any()):
            raise OptionError(
                f"init has shape {tuple(ccp.shape)}. Give choice probabilities of shape {shape}."
            )
        grid = (self.n_types, self.n_players, self.n_actions, *self.space.shape)
        return self._summing_to_one(ccp.to(self.origin).clamp_min(1e-300).log().mT.reshape(grid))

    def _name_parameters(self, named: Mapping[str, float], declared: Declaration) -> None:
        """Lay out θ: first the parameters that the user `named`, then β and the transitions'."""
        first, self.constraints = laid_out(named, declared)
        self.names = self.constraints.names
        self.register_buffer("origin", as_float64(first, "The parameters' first values"))

    def _rename_parameters(self, declared: Declaration, renewed: Collection[str]) -> None:
        """Lay out θ anew. Parameters keep their restrictions, and unless `renewed` their values."""
        old, values = self.constraints, dict(zip(self.names, self.theta.detach().T, strict=True))
        named = self.names[: self._widths[-1]] if self._widths else self.names
        self._name_parameters(dict(zip(named, self.origin.tolist(), strict=False)), declared)
        restrictions = (old.labelled_fixed, old.shared, old.labelled_bounds)
        self.constraints = self.constraints.adding(*(among(r, self.names) for r in restrictions))
        theta = self.origin.repeat(self.n_types, 1)
        for k, name in enumerate(self.names):
            theta[:, k] = theta[:, k] if name in renewed else values[name]
        self.theta = nn.Parameter(self.constraints.apply(theta))

    def _theta_with(self, changes: Mapping[str, Any]) -> Tensor:
        """Return a copy of θ in which the named parameters have other values."""
        _require_plain(list(changes.values()))
        theta = self.theta.detach().cpu().clone()
        # This refuses an unknown name.
        self.constraints.lifted().adding(None, list(changes), None)
        for name, value in changes.items():
            column = as_float64(value, f"The value of {name!r}")
            if column.ndim > 1 or column.numel() not in (1, len(theta)):
                raise ModelError(f"Give {name!r} one value, or one for each type.")
            theta[:, self.names.index(name)] = column
        return theta

    def _set_parameters(self, n_types: int | None, theta: Any, pi: Any, effects: Any) -> None:
        """Check and hold θ, π and the type effects, with defaults for those that are None."""
        _require_plain([theta, pi, effects])
        values = self._checked_theta(n_types, theta)
        count = len(values)
        shares = values.new_full((count,), 1 / count) if pi is None else as_float64(pi, "pi")
        _require_shape(shares, (count,), "pi")
        if not bool((shares > 0).all()) or abs(float(shares.sum()) - 1) > 1e-6:
            raise ModelError(f"pi is {shares.tolist()}. Give positive shares that sum to 1.")
        shape = (count, len(self.type_covariates))
        slopes = values.new_zeros(shape) if effects is None else as_float64(effects, "type_effects")
        _require_shape(slopes, shape, "type_effects")
        values, shares, slopes = (part.to(self.origin.device) for part in (values, shares, slopes))
        self.theta = nn.Parameter(values)
        self.pi_logits = nn.Parameter(shares.log())
        self.type_effects: Tensor
        if self.type_covariates:
            self.type_effects = nn.Parameter(slopes)
        else:
            self.register_buffer("type_effects", slopes, persistent=False)
        self._warm = WarmStart()

    def _checked_theta(self, n_types: int | None, theta: Any) -> Tensor:
        """Return θ on the CPU. A θ of one of the `_widths` is filled up with first values."""
        constraints, origin = self.constraints, self.origin.cpu()
        if theta is None:
            count = type_count(1 if n_types is None else n_types)
            constraints.require_types(count)
            return constraints.apply(origin.repeat(count, 1))
        values = torch.atleast_2d(as_float64(theta, "theta"))
        count = type_count(len(values) if n_types is None else n_types)
        constraints.require_types(count)
        if values.ndim == 2 and values.shape[1] in self._widths:
            rest = constraints.apply(origin.expand(len(values), -1))[:, values.shape[1] :]
            values = torch.cat([values, rest], 1)
        _require_shape(values, (count, len(origin)), "theta")
        constraints.require_possible(values)
        if not torch.allclose(constraints.apply(values), values, rtol=0, atol=1e-12):
            raise ModelError(
                "theta breaks the model's fixed, shared or bounded parameters. Change the "
                "values, or build the model without that restriction."
            )
        return values

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.is_game:
            shape, known = self._ccp_shape, self.equilibrium
            played = self.origin.new_full(shape, math.nan) if known is None else known.contiguous()
            destination[prefix + _EQUILIBRIUM] = played

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        # State dicts of version 0.1 have neither β nor an equilibrium.
        state_dict.setdefault(prefix + "beta_tensor", self.beta_tensor.detach())
        played = state_dict.pop(prefix + _EQUILIBRIUM, None) if self.is_game else None
        for name, buffer in self.named_buffers():
            loaded = state_dict.get(prefix + name)
            if name.startswith(DECLARED) and loaded is not None:
                fits = loaded.shape == buffer.shape and not tracked(buffer)
                self.redeclared |= fits and not torch.allclose(
                    loaded.to(buffer), buffer, 1e-10, 1e-12
                )
        self._unshare_large_tables()
        if self.features_change:
            self.linear_utility = None
            for key in [key for key in state_dict if key.startswith(prefix + "linear_utility.")]:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *others)
        known = played is not None and len(played) == self.n_types and bool(played.isfinite().all())
        self.equilibrium = played if known else None


def _require_plain(values: Sequence[Any]) -> None:
    """Object to values that were meant to get a gradient. Another model's parameters pass."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    message = (
        "A model copies the theta, pi and type_effects that it is given, so no derivative reaches "
        "them. Use the model's own parameters, or torch.func.functional_call(model, {'theta': …}, "
        "(panel,)); if none is wanted, pass them with .detach()."
    )
    if any(map(transformed, tensors)):
        raise ModelError(message)
    if torch.is_grad_enabled() and any(not isinstance(t, nn.Parameter) for t in leaves(tensors)):
        warn(message, DDCWarning)


def _require_shape(values: Tensor, shape: tuple[int, ...], argument: str) -> None:
    if tuple(values.shape) != shape:
        raise ModelError(
            f"{argument} has shape {tuple(values.shape)}, but the model needs {shape}, with one "
            "row for each type."
        )
