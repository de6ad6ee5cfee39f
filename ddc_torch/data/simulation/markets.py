"""How markets of anonymous firms are drawn, firm by firm, and where they begin.

Each firm draws its own action and its own luck, so a panel is an independent check of the
distribution of the counts that the solution rests on.
"""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.choices import draw_category, draw_choices
from ddc_torch.data.simulation.normal_choices import wage_columns
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.process.discounted_transition import of_type


def draw_markets(
    solution: ModelSolution, types: Tensor, first: Tensor, n_periods: int, rng: np.random.Generator
) -> Panel:
    """Follow markets of these `types` from their `first` states."""
    model, space, device = solution.model, cast(FirmSpace, solution.model.space), types.device
    level, z = np.divmod(first.cpu().numpy(), space.shape[1])
    moves = cast(Tensor, solution.beliefs.dynamics.own_moves).cpu()
    moves, type_of = moves.expand(model.n_types, -1, -1, -1, space.shape[1]).mT, types.cpu().numpy()
    counts = space.counts.table[space.structure[level]]
    market, kind = np.divmod(np.arange(counts.size).repeat(counts.ravel()), space.n_kinds)
    firm, n_known, periods, wages = np.arange(len(kind)), len(kind), [], []
    for period in range(n_periods):
        counts = np.bincount(market * space.n_kinds + kind, minlength=counts.size)
        structure = space.counts.number(counts.reshape(len(z), -1))
        waiting = np.arange(len(z)).repeat(space.choosers[structure, -1])
        market, role = np.append(market, waiting), np.append(kind, 0 * waiting + space.entrant_role)
        state = space.level_of[structure[market], role] * space.shape[1] + z[market]
        of_market, here = (torch.from_numpy(each).to(device) for each in (market, state))
        chosen, log_wage = draw_choices(solution, types[of_market], here, {}, rng)
        action = chosen[:, 0].cpu().numpy()
        goes_on = model.declaration.moves().goes_on[action]
        enters = goes_on[len(firm) :]
        firm = np.append(firm, np.where(enters, n_known + enters.cumsum() - 1, -1))
        n_known += int(enters.sum())
        periods.append([market, 0 * market + period, state, action, firm])
        wages += [] if log_wage is None else [log_wage]
        market, role, action, firm = (each[goes_on] for each in (market, role, action, firm))
        places = (torch.from_numpy(each) for each in (type_of[market], action, role, z[market]))
        kind = draw_category(moves[tuple(places)], rng).numpy()
        z = _next_market_variables(solution, types, z, rng)
    columns = np.concatenate(periods, 1)
    order = torch.from_numpy(np.lexsort(columns[2::-1]))
    unit, time, states, actions, firms = torch.from_numpy(columns)[:, order]
    if len(unit.unique_consecutive()) < len(z):
        raise OptionError(
            "Some market begins with no firm, and none can enter, so it would have no row. Begin "
            'with some, as in start={"firms": 3, …}.'
        )
    return Panel(
        unit,
        time,
        states,
        actions[:, None],
        pd.RangeIndex(len(z), name="unit"),
        pd.RangeIndex(len(unit)),
        outcomes=wage_columns(model, actions[:, None], torch.cat(wages)[order]) if wages else {},
        grid=space.signature,
        true_types=types.cpu(),
        firm=firms,
    )


def _next_market_variables(
    solution: ModelSolution, types: Tensor, z: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    dynamics, moved = solution.beliefs.dynamics, torch.from_numpy(z.copy()).to(types.device)
    for type_index in types.unique().tolist():
        members = types == type_index
        moved[members] = of_type(dynamics, type_index).operator.sample(moved[members], rng)
    return moved.cpu().numpy()


def market_states(model: Model, values: Mapping[str, Any], n_units: int, label: str) -> Tensor:
    """Number the markets' states from their variables, and from their "firms".

    An own variable has one value for all firms, or a list with one for each. By default it is `at`.
    """
    space = cast(FirmSpace, model.space)
    own, by_kind = ([axis.name for axis in axes] for axes in (space.own_axes, space.kind_axes))
    known = ["firms", *own, *(axis.name for axis in space.market_axes)]
    for name in values.keys() - {*by_kind}:
        find_name(name, known, f"variable of {label}", OptionError)
    try:
        places = {name: space.axis(name).places(value, label) for name, value in values.items()}
    except ModelError as error:
        raise OptionError(str(error)) from None
    except (TypeError, ValueError):
        raise OptionError(f"{label} must give each variable one value, or a list.") from None
    for listed in (places[name] for name in own if name in places and places[name].ndim):
        if (
            listed.ndim > 1
            or (places.setdefault("firms", np.array(len(listed))) != len(listed)).any()
        ):
            raise OptionError(
                f"{label} must give each of {own} one value, or a list with one for each firm."
            )
    places = {axis.name: np.array(0) for axis in space.hidden} | places
    counted = ["firms"] if places.keys().isdisjoint(by_kind) else by_kind
    needed = [*counted, *(axis.name for axis in space.market_axes)]
    if lacking := [name for name in needed if name not in places]:
        raise OptionError(f"{label} lacks {lacking}. Give each of {needed}.")
    if any(places[name].shape not in ((), (n_units,)) for name in needed):
        each = f", or {n_units} of them" * (n_units > 1)
        raise OptionError(f"{label} must give each of {needed} one value{each}.")
    if counted is by_kind:
        counts = np.stack(np.broadcast_arrays(*(places[name] for name in by_kind)), -1)
    else:
        counts = _counts(space, places, own, label)
    if (counts.sum(-1) > space.firms.most).any():
        raise OptionError(f"{label} has more firms than most={space.firms.most}. Give fewer.")
    z = sum(places[axis.name] * space.stride(axis.name) for axis in space.market_axes)
    return torch.as_tensor(
        space.first_level[space.counts.number(counts)] * space.shape[1] + z, device="cpu"
    )


def _counts(
    space: FirmSpace, places: Mapping[str, np.ndarray], own: list[str], label: str
) -> np.ndarray:
    """Count the firms of each kind, (units or none, kinds)."""
    # An entrant's lagged action may be a terminal one, which no incumbent has.
    at, possible = space.roles[-1], space.roles[:-1]
    defaults = np.where((possible == at).any(0), at, possible[0])
    columns = [places.get(name, default) for name, default in zip(own, defaults, strict=True)]
    kinds = space.kind_of(np.stack(np.broadcast_arrays(0, *columns), -1)[..., 1:])
    if (kinds < 0).any() and places["firms"].any():
        raise OptionError(
            f"{label} gives a firm a terminal action as its last one, but such a firm has left. "
            f"Give {own} values that an incumbent can have."
        )
    marks = np.eye(space.n_kinds, dtype=np.int64)[kinds]
    return np.asarray(marks.sum(0) if kinds.ndim else places["firms"][..., None] * marks)
