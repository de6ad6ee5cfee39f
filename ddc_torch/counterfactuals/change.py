"""The changed model of a counterfactual, and how its parameters follow the baseline's."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import wage_actions
from ddc_torch.counterfactuals.grid_formula import GridFormula, reads_theta
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import DDCWarning, OptionError, warn
from ddc_torch.models import Model
from ddc_torch.models.integration import with_points_of
from ddc_torch.models.resolution import at_resolution, change_resolution
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.continuous.cloud import Resolution
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.parameters.parametric_tables import Columns, Number
from ddc_torch.parts.parameters.shock_numbers import ShockNumbers
from ddc_torch.parts.states import Variable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.deferred_states import is_deferred
from ddc_torch.parts.states.properties import first_laws_of, laws_of, name_of
from ddc_torch.parts.utility.flow_utility import Feature
from ddc_torch.parts.utility.formula_arguments import Action, State, as_double
from ddc_torch.parts.utility.wage_formulas import with_wages
from ddc_torch.shocks import Shocks
from ddc_torch.shocks.family import Family, wage_offers
from ddc_torch.shocks.nested_logit import ABOVE_ONE, NestedLogit


@dataclass(frozen=True)
class Change:
    """A changed `model` beside its `baseline`. The baseline itself is the change of nothing."""

    baseline: Model
    model: Model
    follows: Tensor
    """1 where one of the model's parameters is one of the baseline's, (baseline's, model's)."""
    added: GridFormula | None = None
    """A payoff beside the model's utility."""
    words: tuple[str, ...] = ()
    earlier_payoff: Tensor | None = None
    """The payoff that an earlier counterfactual added to the baseline, for each type."""

    @staticmethod
    def none(model: Model, earlier_payoff: Tensor | None = None) -> "Change":
        """Return the change that leaves a model's rules as they are."""
        follows = torch.ones_like(model.origin).diag()
        return Change(model, model, follows, earlier_payoff=earlier_payoff)

    def on_top_of(self, solved: ModelSolution) -> "Change":
        """Return this change, with any payoff that an earlier counterfactual gave the baseline."""
        if solved.added_payoff is not None and not self.keeps_grid:
            raise OptionError(
                "The baseline has an added payoff, which is a table on its own states, and the "
                "changed model has others. Make both changes in one counterfactual of the original."
            )
        payoff = carried_table(solved.added_payoff, solved.model, self.baseline)
        return replace(self, earlier_payoff=payoff)

    def at_resolution(self, resolution: Resolution) -> "Change":
        """Return the change with these points and this basis, on both sides."""
        old, cloud = self.baseline, self.baseline.cloud
        assert cloud is not None
        baseline = old if resolution is cloud.resolution else at_resolution(old, resolution)
        if baseline.space.shape[0] != old.space.shape[0]:
            raise OptionError(
                "The baseline's ban leaves some of its states out of reach. Make both changes in "
                "one counterfactual of the original."
            )
        model = baseline if self.model is old else _beside(baseline, self.model, old)
        payoff = carried_table(self.earlier_payoff, old, baseline)
        added = self.added and self.added.on(model)
        return replace(self, baseline=baseline, model=model, added=added, earlier_payoff=payoff)

    def theta(self, type_index: int, baseline: Tensor) -> Tensor:
        """Return one type's θ in the changed model, (1, ·), if its baseline θ were this."""
        declared = self.model.theta.detach()[type_index, None]
        return torch.where(self.follows.any(0), baseline @ self.follows, declared)

    @cached_property
    def keeps_grid(self) -> bool:
        """Whether a state has the same number, and the same place on every axis."""
        old, new = self.baseline.space, self.model.space
        same = old.names == new.names and old.shape[0] == new.shape[0]
        same = same and not any(map(_by_value, old.axes, new.axes))
        return same and bool((old.codes() == new.codes()).all())

    def carried(self, mass: Tensor) -> Tensor:
        """Carry a mass from the baseline's grid (..., L, Z) to the model's, if it has a place."""
        if self.keeps_grid:
            return mass
        size, flat = self.model.n_states, mass.flatten(-2)
        moved = flat.new_zeros(*flat.shape[:-1], size + 1)
        moved = moved.index_add(-1, self.places % (size + 1), flat)
        return moved[..., :size].unflatten(-1, self.model.space.shape)

    def kept(self, states: Tensor) -> Tensor:
        """Return the numbers in the changed model of states in which units begin."""
        if self.keeps_grid:
            return states
        places = self.places.to(states.device)[states]
        if bool((lost := places < 0).any()):
            state = self.baseline.space.describe(int(states[lost][0]), numbered=False)
            raise OptionError(
                f"Units begin in {state}, which the changed model lacks. Keep the variables' "
                "grids, or give a start that both models have."
            )
        return places

    @cached_property
    def places(self) -> Tensor:
        """The number in the changed model of each of the baseline's states, or −1."""
        old, new = self.baseline.space, self.model.space
        states = torch.arange(old.size, device="cpu")
        positions, exists = {}, torch.ones_like(states).bool()
        for axis in new.axes:
            if axis.name not in old.names:
                return torch.full_like(states, -1).to(self.follows.device)
            positions[axis.name] = old.position(axis.name, states)
            if _by_value(before := old.axis(axis.name), axis):
                same = torch.isclose(before.values[:, None], axis.values)
                if before.labels and axis.labels:
                    same = same.new_tensor([[a == b for b in axis.labels] for a in before.labels])
                exists &= same.any(1)[positions[axis.name]]
                positions[axis.name] = same.int().argmax(1)[positions[axis.name]]
        places = new.encode(positions)
        places = (places + states % old.n_points).where(exists & (places >= 0), -1)
        return places.to(self.follows.device)


def carried_table(table: Tensor | None, old: Model, new: Model) -> Tensor | None:
    """Take any table (..., Z) from one model's points to another's, by its fit."""
    if table is None or old.cloud is None or new.cloud is None or new.cloud is old.cloud:
        return table
    return old.cloud.carried(table, new.cloud)


def change_of(
    baseline: Model,
    theta: Any,
    states: Variable | Sequence[Variable],
    utility: Callable[..., Any] | None,
    available: Feature | None,
    beta: Any,
    shocks: Shocks | None,
    slopes: bool,
    resolution: Callable[[Change], Resolution] | None = None,
) -> Change:
    """Build the change from `counterfactual`'s arguments, with derivatives if `slopes` asks.

    Given the new laws, `resolution` places both sides' points, before any ban or payoff is read.
    """
    states = [states] if isinstance(states, Variable) else list(states)
    if not states and all(part is None for part in (theta, utility, available, beta, shocks)):
        raise OptionError(
            "Nothing is changed. Pass theta={name: value}, states=[...], utility=, available=, "
            "beta= or shocks=."
        )
    model = (baseline.with_states(*states) if states else baseline).unconstrained()
    if [*model.space.points] != [*baseline.space.points]:
        raise OptionError(
            f"The baseline's continuous variables are {[*baseline.space.points]}, and the changed "
            f"model's {[*model.space.points]}. Keep the same ones, in the same order."
        )
    declared = (v for v in states if not is_deferred(v))
    known = {*Columns.of(law for v in declared for law in (*laws_of(v), *first_laws_of(v))).starts}
    words = [_new_variable(name_of(variable), baseline, model) for variable in states]
    if shocks is not None:
        model, words = _with_shocks(model, shocks), [*words, "other shocks"]
    if theta is not None and not isinstance(theta, Mapping):
        columns = torch.atleast_2d(as_float64(theta, "theta")).unbind(-1)
        if len(columns) in model._widths and len(columns) < len(model.names):
            # The utility's alone. An estimated β or transition stays at its estimate.
            theta = dict(zip(model.names, columns, strict=False))
    if theta is not None:
        model = model.with_parameters(theta, n_types=baseline.n_types)
        known |= set(theta if isinstance(theta, Mapping) else model.names)
        words += [_shown(model, name) for name in theta] if isinstance(theta, Mapping) else ["θ"]
    if beta is not None:
        if isinstance(theta, Mapping) and "beta" in theta and model.estimates_beta:
            raise OptionError("β is changed twice. Give it in theta or as beta=, not in both.")
        model = _with_beta(model, beta)
        known |= {"beta"} if model.estimates_beta else set()
        words.append(_shown(model, "beta") if model.estimates_beta else f"beta = {model.beta:g}")
    _warn_above_one(model)
    if not states and model.motion_columns == baseline.motion_columns:
        # So that a game's path to the new rules sees that its transition stays.
        model.dynamics = baseline.dynamics
    follows = [[old == new and new not in known for new in model.names] for old in baseline.names]
    change = Change(baseline, model, baseline.origin.new_tensor(follows))
    if resolution is not None and baseline.cloud is not None:
        change = change.at_resolution(resolution(change))
    model = (change.model if available is None else _with_ban(change.model, available)).settled()
    added = None if utility is None else GridFormula(model, utility, "The added utility", slopes)
    words += ["a ban"] * (available is not None) + ["an added payoff"] * (added is not None)
    return replace(change, model=model, added=added, words=tuple(words))


def _warn_above_one(model: Model) -> None:
    """Warn of a dissimilarity above 1 that θ sets. A plain number has drawn its own warning."""
    if isinstance(family := model.shocks, NestedLogit) and model.shocks_vary:
        inputs = model.shock_inputs()
        above = family.above_one(inputs.numbers(model.theta.detach())[0], inputs.table.moving)
        if listed := ", ".join(f"{inputs.table.entry_names[k]} = {above[k]:.3g}" for k in above):
            warn(f"The counterfactual has {listed}. {ABOVE_ONE} Give one from 0 to 1.", DDCWarning)


def _beside(baseline: Model, changed: Model, old: Model) -> Model:
    """Move the changed model of an `old` baseline to the points of the new one."""
    assert baseline.cloud is not None and changed.cloud is not None
    if changed.cloud.resolution is baseline.cloud.resolution:
        return changed
    if changed.cloud is old.cloud and changed.declaration.shocks is old.declaration.shocks:
        model = baseline.unconstrained().with_parameters(changed.theta.detach())
        if not model.estimates_beta:
            model.beta = changed.beta
    else:
        model = copy.deepcopy(changed)
        # A ban keeps the baseline's states, although it may put some out of reach.
        model.declaration = replace(
            model.declaration, available=old.declaration.available, basis=baseline.declaration.basis
        )
        change_resolution(model, baseline.cloud.resolution)
    model.declaration = replace(model.declaration, available=changed.declaration.available)
    model._set_choice_sets()
    if changed.dynamics is old.dynamics:
        model.dynamics = baseline.dynamics
    return model.settled()


def _new_variable(name: str, baseline: Model, model: Model) -> str:
    """Describe a replaced state variable, and warn if its values seem to have been forgotten."""
    first = model.space.name_for(name, 0)
    if first not in baseline.space.names or first not in model.space.names:
        return f"another {name}"
    old, new = (each.space.axis(first) for each in (baseline, model))
    before, after = _values(old), _values(new)
    if before == after:
        return f"another {name}"
    if after == [*range(old.size)] and {*before} != {*after}:
        warn(
            f"The new {name!r} has the values 0 to {old.size - 1}, and the old one had "
            f"{before[0]} to {before[-1]}. To keep those, give them to the new variable too.",
            DDCWarning,
        )
    ends = (each if isinstance(each, str) else f"{each:.4g}" for each in (after[0], after[-1]))
    return f"another {name}, from {' to '.join(ends)}"


def _values(axis: Axis) -> list[Any]:
    return [*axis.labels] if axis.labels else axis.values.tolist()


def _by_value(old: Axis, new: Axis) -> bool:
    """Say whether a unit keeps its value, not its position, as where values come, go or move."""
    before, after = _values(old), _values(new)
    return old.size != new.size or (before != after and {*before} == {*after})


def _shown(model: Model, name: str) -> str:
    values = model.theta.detach()[:, model.names.index(name)].tolist()
    values = values[:1] if len(set(values)) == 1 else values
    return f"{name} = {', '.join(f'{value:g}' for value in values)}"


def _with_beta(model: Model, beta: Any) -> Model:
    if is_estimated(beta):
        raise OptionError("A new beta is known. Give a number.")
    if model.estimates_beta and isinstance(model.declaration.discount, Number):
        return model.with_parameters({"beta": beta})
    other = copy.deepcopy(model).cpu()
    if model.estimates_beta:
        other._assemble(replace(other.declaration, discount=None), model.n_types)
    other.beta = beta
    return other.to(model.origin.device)


def _with_shocks(model: Model, shocks: Shocks) -> Model:
    """Return the model with other shocks. All of θ stays, for them to read."""
    if not isinstance(shocks, Shocks):
        raise OptionError(f"shocks is {shocks!r:.80}. Give a family, such as ddc.shocks.Logit(2).")
    if [*(offers := wage_actions(model.shocks)).items()] != [*wage_actions(shocks).items()]:
        raise OptionError(
            f"The baseline's wage offers have the columns {offers}, and the new shocks' have "
            f"{wage_actions(shocks)}. Keep the same ones, in the same order."
        )
    model.require_as_declared()
    other, old, numbers = copy.deepcopy(model).cpu(), model.declaration, None
    outcomes = {name: f for name, f in (old.outcomes or {}).items() if name not in old.wage_columns}
    wages = wage_offers(shocks)
    if isinstance(shocks, Family):
        values = dict(zip(model.names, model.theta[0].tolist(), strict=True))
        numbers = ShockNumbers(shocks, model.actions, values)
        if new := [name for name in numbers.reads if name not in model.names]:
            raise OptionError(
                f"The new shocks leave {new} free, which have no estimate. Give numbers."
            )
        outcomes = with_wages(outcomes, wages, numbers, model.n_players) or {}
    means = {action: wage.mean for action, wage in wages.items()} or None
    parts = {"shock_numbers": numbers, "wage_means": means, "outcomes": outcomes or None}
    other._assemble(replace(other.declaration, shocks=shocks, **parts), model.n_types)  # type: ignore[arg-type]
    # With the same points, most of the error of integration cancels in the change.
    return with_points_of(other, model).to(model.origin.device)


def _with_ban(model: Model, available: Feature) -> Model:
    if not callable(available) or reads_theta(available, "available"):
        raise OptionError("available must be a function f(x, a), false where an action is banned.")
    other, declared = copy.deepcopy(model), model.declaration.available
    other.dynamics = model.dynamics
    both = available if declared is None else partial(_both, declared, available)
    other.declaration = replace(other.declaration, available=both)
    other._set_choice_sets()
    assert other.allowed is not None
    banned = ~other.allowed if model.allowed is None else model.allowed & ~other.allowed
    if not bool(banned.any()):
        raise OptionError(
            "available bans nothing: it is true wherever the model allows an action. Make it false "
            "where the action is banned. It cannot lift the model's own limits."
        )
    return other


def _both(first: Feature, second: Feature, x: State, a: Action) -> Tensor:
    return as_double(first(x, a), a.index.device) * as_double(second(x, a), a.index.device)
