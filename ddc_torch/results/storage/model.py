"""A model in a file: the values that it holds, a fingerprint, and if possible how to rebuild it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch import models
from ddc_torch.data.panel import Panel
from ddc_torch.errors import FileError, ModelError
from ddc_torch.likelihood.shares import sources
from ddc_torch.models import LinearModel, Model, require_model
from ddc_torch.models.integration import integrated_shocks, with_points
from ddc_torch.models.resolution import change_resolution
from ddc_torch.models.stored_resolution import resolution_from, resolution_tensors
from ddc_torch.parts.endogenous_moves import first_positions
from ddc_torch.parts.firms.industry import Firms
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.parameters.free import Free
from ddc_torch.parts.parameters.parametric_tables import Formula
from ddc_torch.parts.recipe import (
    NotPlain,
    build_argument,
    build_shocks,
    build_variable,
    describe_misreport,
    describe_shocks,
    describe_variable,
)
from ddc_torch.parts.utility.formula_arguments import Action, State
from ddc_torch.results.storage.fingerprint import first_difference, outline, probes
from ddc_torch.shocks import LOGIT
from ddc_torch.support.torch_modes import tracked_tensors

_CLASSES = {
    name: member
    for name, member in vars(models).items()
    if isinstance(member, type) and issubclass(member, Model)
}
_REMEDY = "Build the model as it was estimated, and pass it: ddc.load(path, model=model)."


def describe_model(model: Model, panel: Panel) -> dict[str, Any]:
    """Return the model as plain data, with a recipe for it unless it holds a user's code."""
    try:
        recipe = _describe_recipe(model)
        if model.shocks != LOGIT:
            recipe["shocks"] = describe_shocks(model.shocks, model.actions)
    except NotPlain:
        recipe = None
    constraints, shocks = model.constraints, integrated_shocks(model)
    accuracy: dict[str, Any] = {"points": [shocks.n_points, shocks.points]} if shocks else {}
    accuracy |= {"resolution": resolution_tensors(model.cloud)} if model.cloud else {}
    return {
        "class": type(model).__name__,
        "outline": outline(model),
        "probes": probes(model, panel),
        "recipe": recipe,
        "beta": model.known_beta,
        "theta": model.theta,
        "type_logits": model.type_logits(),
        "origin": model.origin,
        "fixed": constraints.labelled_fixed,
        "shared": constraints.shared,
        "bounds": constraints.labelled_bounds,
        **({"floors": dict(constraints.floors)} if constraints.floors else {}),
        "own": _trained_tensors(model),
    } | accuracy


def build_model(plain: dict[str, Any], given: Model | None, panel: Panel) -> Model:
    """Return the saved model, from its recipe or from the user's, if the fingerprint agrees."""
    if given is not None:
        require_model(given)
    elif plain["recipe"] is None:
        raise FileError(
            f"its model, a {plain['class']}, needs code of your own (a formula, a subclass or a "
            f"family of shocks), and a file holds no code. {_REMEDY}"
        )
    model = _follow_recipe(plain) if given is None else given
    who = "the model that this release builds" if given is None else "the model given"
    saved = tuple(plain["outline"]["type covariates"])
    if saved != model.type_covariates and sources(saved) == sources(model.type_covariates):
        # The estimate made dummies of a category, or added the first state.
        model = model.with_type_covariates(saved)
    for part, present in outline(model).items():
        if present != plain["outline"][part]:
            raise FileError(
                f"its model has the {part} {plain['outline'][part]}, but {who} has {present}. "
                + _REMEDY
            )
    logits = plain["type_logits"]
    model = model.unconstrained().cpu()
    # A user's network may well be in float32.
    model = model if model.theta.dtype == torch.float64 else model.double()
    if given is not None and "own" in plain:
        _restore(model, plain["own"])
    if "points" in plain and integrated_shocks(model):
        model = with_points(model, *plain["points"])
    if "resolution" in plain:
        if (resolution := resolution_from(plain["resolution"], model.cloud)) is None:
            raise FileError(
                f"its model differs from {who} in the law of the continuous variables. {_REMEDY}"
            )
        change_resolution(model, resolution)
        panel = replace(panel, grid=model.space.signature)
    model = model.with_parameters(plain["theta"], type_effects=logits[:, 1:])
    model = model.constrain(fixed=plain["fixed"], shared=plain["shared"], bounds=plain["bounds"])
    model.constraints = replace(model.constraints, floors=tuple(plain.get("floors", {}).items()))
    if (plain["beta"] is None) != model.estimates_beta:
        raise FileError(f"its model and {who} differ in whether β is estimated. {_REMEDY}")
    if plain["beta"] is not None:
        model.beta = plain["beta"]
    model.origin = plain["origin"]
    model.settled()
    model.theta.data, model.pi_logits.data = plain["theta"], logits[:, 0].clone()
    if differing := first_difference(plain["probes"], model, panel):
        raise FileError(f"its model differs from {who} in the {differing}. {_REMEDY}")
    return model


def _trained_tensors(model: Model) -> dict[str, Tensor]:
    """Return the tensors of the user's networks and trained transitions."""
    trained = tracked_tensors(model).keys() - {"theta", "pi_logits", "type_effects", "beta_tensor"}
    built = {"dynamics", "linear_utility"}
    networks = {name for name, _ in model.named_children()} - built
    names = trained | model.own_parameters().keys() - {"beta_tensor"}
    state = ((k, v) for k, v in model.state_dict().items() if isinstance(v, Tensor))
    return {k: v for k, v in state if k in names or k.partition(".")[0] in networks}


@torch.no_grad()
def _restore(model: Model, saved: dict[str, Tensor]) -> None:
    """Copy the saved tensors into the model. Any that does not fit is left to the fingerprint."""
    for name, tensor in _trained_tensors(model).items():
        if name in saved and saved[name].shape == tensor.shape:
            tensor.copy_(saved[name])


def _describe_recipe(model: Model) -> dict[str, Any]:
    variables = model.declaration.states
    if model.redeclared or model.declaration.basis is not None:
        raise NotPlain
    if (recipe := model._recipe) is not None:
        changed = [new for new, old in zip(variables, recipe.states, strict=True) if new is not old]
        replaced = [describe_variable(variable, model.actions) for variable in changed]
        return {"arguments": recipe.arguments, "replaced": replaced}
    # Tables cannot stand for a subclass's methods, nor for formulas between the grid's points.
    between = any(axis.interpolate for axis in model.space.axes)
    if type(model) not in (Model, LinearModel) or model.linear_utility is None or between:
        raise NotPlain
    discount, misreport = model.declaration.discount, model.declaration.misreport
    if model.outcome_names or isinstance(discount, Formula):
        raise NotPlain
    slots, absent = model.linear_utility.slopes(model.theta), np.zeros((model.n_actions, 1, 1))
    features = {name: [absent] * model.n_players for name in model.declaration.features or ()}
    for player, slot, parameter in model.linear_utility.loading.nonzero().tolist():
        features[model.names[parameter]][player] = slots[slot][0, player].cpu().numpy()
    return {
        "states": [describe_variable(variable, model.actions) for variable in variables],
        "features": features,
        "available": None if model.allowed is None else list(model.allowed.cpu().numpy()),
        "terminal": list(model.declaration.terminal),
        "reachable": _describe_reachable(model),
        **({} if discount is None else {"first_beta": discount.columns.starts["beta"]}),
        **({} if misreport is None else {"misreport": describe_misreport(misreport)}),
        **({"firms": _describe_firms(model.space)} if isinstance(model.space, FirmSpace) else {}),
    }


def _describe_firms(space: FirmSpace) -> dict[str, Any]:
    places = zip(space.own_axes, space.roles[-1:].T, strict=True)
    at = {axis.name: axis.shown(place).tolist()[0] for axis, place in places}
    return {"most": space.firms.most, "entrants": space.firms.entrants, "at": at or None}


def _describe_reachable(model: Model) -> dict[str, Any] | None:
    if (starts := model.declaration.reachable_from) is None:
        return None
    places = first_positions(model.space, starts).items()
    first = {name: model.space.axis(name).shown(positions).tolist() for name, positions in places}
    if (exits := model.space.exits) is not None and exits.name not in starts:
        # Left out, the players begin active, and can still be gone in a panel's first row.
        first = {
            n: v for n, v in first.items() if n in starts or n not in model.space.copies(exits.name)
        }
    return {"from": first, "levels": model.space.codes()}


def _follow_recipe(plain: dict[str, Any]) -> Model:
    recipe, names, model_class = plain["recipe"], plain["outline"], _CLASSES.get(plain["class"])
    if model_class is None:
        raise FileError(
            f"its model, {plain['class']!r}, is not built into this release. Upgrade ddc-torch, or "
            "pass the model: ddc.load(path, model=model)."
        )
    covariates = names["type covariates"]
    shocks = build_shocks(recipe["shocks"]) if "shocks" in recipe else LOGIT
    if "arguments" in recipe:
        arguments = {name: build_argument(value) for name, value in recipe["arguments"].items()}
        model = model_class(**arguments, type_covariates=covariates, shocks=shocks)
        replaced = [build_variable(variable) for variable in recipe["replaced"]]
        return model.with_states(*replaced) if replaced else model
    reachable = recipe.get("reachable") or {}
    saved = _SavedTables(reachable.get("levels"))
    # A LinearModel is a Model with tables for formulas, whatever its constructor takes.
    model = model_class.__new__(model_class)
    Model.__init__(
        model,
        [build_variable(variable) for variable in recipe["states"]],
        names["actions"],
        {name: partial(saved.look_up, tables) for name, tables in recipe["features"].items()},
        beta=Free(recipe["first_beta"]) if "first_beta" in recipe else plain["beta"],
        n_players=names["players"],
        available=recipe["available"] and partial(saved.look_up, recipe["available"]),
        type_covariates=covariates,
        terminal=recipe.get("terminal", ()),
        reachable_from=reachable.get("from"),
        shocks=shocks,
        firms=Firms(**recipe["firms"]) if "firms" in recipe else None,
        misreport=build_argument(recipe.get("misreport")),
    )
    return model


class _SavedTables:
    """Formulas read from tables, which hold only on the grid for which they were first read."""

    def __init__(self, levels: np.ndarray | None) -> None:
        self.identity: tuple[str, list[bool]] | None = None
        self.levels = levels
        """The codes of the tables' levels, unless they have all."""

    def look_up(self, tables: list[np.ndarray], x: State, a: Action) -> Tensor:
        """`tables` has (own actions or profiles, L or 1, Z or 1) for each player."""
        space, states = x._space, x._states
        identity = (
            space.listing(np.zeros(0, int)).signature,
            [axis.interpolate for axis in space.axes],
        )
        self.identity = self.identity or identity
        # A model is built from some of its levels at a time.
        places = codes = space.codes()
        if self.levels is not None:
            places = np.searchsorted(self.levels, codes).clip(max=len(self.levels) - 1)
        if identity != self.identity or not (
            self.levels is None or (self.levels[places] == codes).all()
        ):
            raise ModelError(
                "A loaded model holds its features as tables on the saved grid. To change the "
                "grid, load it with its formulas: ddc.load(path, model=model)."
            )
        stored = tables[a.player]
        stored = stored if stored.shape[1] in (1, len(places)) else stored[:, places]
        table = torch.from_numpy(stored).to(a.index.device)
        if states is not None:
            table = table.expand(-1, *space.shape)
            table = table[:, states // space.shape[1], states % space.shape[1]][:, None]
        if len(table) > len(a.index):
            # A firm's table has the own actions for each tally of its rivals' actions.
            return table.unflatten(0, (-1, 1, len(a.index)))
        return table if len(table) == len(a.index) else table[a.index.flatten()]
