"""The observed frequency of each player's choices, against the fitted probabilities.

Rows are grouped by one state variable, or by the whole state; a continuous variable's groups lie
between its quantiles. In a group g with the weight n_g, an action is taken O_g times and the fit
expects E_g. The *gap* is the root mean square difference between the two frequencies, √(Σ_g (O_g −
E_g)² / n_g / Σ_g n_g). Each row's probability is the forecast from its unit's earlier rows, so
under the model the rows' errors are uncorrelated, and their variances give the gap that chance
alone would leave. A player counts only in the rows in which it is active. Anonymous firms
are compared as incumbents and as potential entrants, in the place of players.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from scipy.special import chdtrc, ndtr

from ddc_torch.likelihood import Mixture, Observations
from ddc_torch.likelihood.lattice.sums import LatticeMixture
from ddc_torch.likelihood.observed.consecutive import active_players
from ddc_torch.likelihood.observed.markets import chooser_groups, period_begins
from ddc_torch.models import Model

WHOLE_STATE = "the whole state"

_LEVEL = 0.01
_GROUPS, _ROUNDING = 12, 1e-8
_SMALLEST_VARIANCE = 1e-300


@torch.no_grad()
def forecasts(mixture: Mixture, n_players: int) -> np.ndarray:
    """Return the choice probabilities given each unit's earlier rows, (rows, players, actions)."""
    if isinstance(mixture, LatticeMixture):
        return mixture.forecasts()
    sites, panel = mixture.choices.counts.sites, mixture.latent.panel
    cells = sites.cell.view(-1, panel.n_rows, n_players).to(mixture.logits.device)
    by_case = mixture.log_ccp.exp().mT[:, cells % (n_players * sites.size)].flatten(0, 1)
    if len(by_case) == 1:
        return by_case[0].cpu().numpy()
    case_weights = mixture.row_weights().earlier.flatten(0, 1).softmax(0)
    return (case_weights[..., None, None] * by_case).sum(0).cpu().numpy()


def shows_states(model: Model) -> bool:
    """Whether a complete row shows the true state and choice, so that a lattice forecasts it."""
    return not model.space.hidden and model.declaration.misreport is None


def _counted(model: Model, panel: Observations, fitted: np.ndarray) -> np.ndarray:
    """Mark the choices that are compared, (rows, players × actions)."""
    counted = active_players(panel, model) & ~panel.unseen_actions
    if panel.unseen is not None and shows_states(model):
        counted &= ~panel.unseen.numpy().any(1, keepdims=True)
    return np.asarray(counted.repeat(model.n_actions, 1) & ~np.isnan(fitted))


def compare_choices(
    model: Model, panel: Observations, fitted: np.ndarray, taken: np.ndarray | None = None
) -> pd.DataFrame:
    """One row for each (player, action), from `fitted` probabilities (rows, players, actions).

    `observed` and `fitted` are the action's overall frequencies. `by` is the grouping whose `gap`
    chance explains least, and `chance` is the gap to expect there. `tail` is the approximate
    probability of so large a gap in some grouping, with independent units and known parameters.
    `taken` is that of a `Mixture`, which is needed where not all choices were seen.
    """
    taken = _taken(model, panel) if taken is None else taken
    fitted = fitted.reshape(panel.n_rows, -1)
    weight, repeats = _row_weights(panel)
    if not (counted := _counted(model, panel, fitted)).all():
        weight, fitted = weight * counted, np.where(counted, fitted, 0.0)
    choosers: pd.Index = pd.RangeIndex(1, model.n_players + 1, name="player")
    if model.firms is not None:
        roles = chooser_groups(model, panel)
        choosers = pd.Index([*roles], name="firm")
        weight = weight * np.column_stack([*roles.values()]).repeat(model.n_actions, 1)
        taken, fitted = np.tile(taken, len(roles)), np.tile(fitted, len(roles))
    row_terms = [repeats * term for term in _row_terms(taken, fitted, weight)]
    names, groups = zip(*_groupings(model, panel), strict=True)
    gaps, chances, tails = np.stack([_gap(group, row_terms) for group in groups], 1)
    # Far beyond chance every tail is 0, and the largest excess decides.
    worst = np.lexsort((chances**2 - gaps**2, tails), axis=0)[0], np.arange(taken.shape[1])
    shares = repeats * weight / (repeats * weight).sum(0).clip(_SMALLEST_VARIANCE)
    table = pd.DataFrame(
        {
            "observed": (shares * taken).sum(0),
            "fitted": (shares * fitted).sum(0),
            "by": np.array(names)[worst[0]],
            "gap": gaps[worst],
            "chance": chances[worst],
            "tail": np.minimum(1.0, len(names) * tails[worst]),
        },
        pd.MultiIndex.from_product([choosers, model.actions], names=[choosers.name, "action"]),
    )
    # Incumbents and potential entrants need not have the same actions.
    return table if model.firms is None else table[table["observed"] + table["fitted"] > 0]


def misfits(model: Model, mixture: Mixture) -> bool:
    """Whether some gap is beyond chance, at a level of about 1% for all of them together."""
    fitted = forecasts(mixture, model.n_players)
    table = compare_choices(model, mixture.latent.panel, fitted, mixture.taken())
    # A player's last action repeats what the others say.
    return bool(table["tail"].min() * (len(table) - len(table.index.unique(0))) < _LEVEL)


def units_differ(model: Model, mixture: Mixture) -> bool:
    """Whether a unit's earlier choices predict its errors, as they do if it differs for good."""
    panel = mixture.latent.panel
    if isinstance(mixture, LatticeMixture):
        return False
    taken, fitted = mixture.taken(), forecasts(mixture, model.n_players)
    first = panel.first_rows.numpy()[panel.unit.numpy()]
    fitted, before = fitted.reshape(taken.shape), taken.cumsum(0) - taken
    begins = period_begins(panel)
    now = np.flatnonzero(begins)[begins.cumsum() - 1]
    before, earlier_rows = before[now], (now - first)[:, None]
    # The unit's share of the action so far, less the forecast. It is 0 in the first row.
    habit = (before - before[first] - earlier_rows * fitted) / (earlier_rows + 1)
    weight, repeats = _row_weights(panel)
    _, error, variance, _ = _row_terms(taken, fitted, weight)
    spread = np.sqrt((repeats * variance * habit**2).sum(0) + _SMALLEST_VARIANCE)
    tails = ndtr(-(repeats * error * habit).sum(0) / spread)
    return bool(tails.min() * model.n_players * (model.n_actions - 1) < _LEVEL)


def _taken(model: Model, panel: Observations) -> np.ndarray:
    """Mark the actions that were taken, as (rows, players × actions)."""
    taken: np.ndarray = panel.action.numpy()[..., None] == np.arange(model.n_actions)
    return taken.reshape(panel.n_rows, -1)


def _row_weights(panel: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each row's survey weight, and how many identical units it stands for; both (rows, 1)."""
    weight, repeats = (
        np.ones((panel.n_rows, 1)) if by_unit is None else by_unit[panel.unit, None].numpy()
        for by_unit in (panel.weight, panel.frequency)
    )
    return weight / panel.mean_weight, repeats


def _row_terms(taken: np.ndarray, fitted: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
    """Each row's weight, and its weighted error with that error's second and fourth cumulants."""
    variance = fitted * (1 - fitted)
    cumulant = variance * (1 - 6 * variance)
    return [weight, weight * (taken - fitted), weight**2 * variance, weight**4 * cumulant]


def _groupings(model: Model, panel: Observations) -> Iterator[tuple[str, np.ndarray]]:
    """Each grouping's name, and every row's group."""
    seen = [axis.name for axis in model.space.axes if not axis.hidden and axis.size > 1]
    if model.firms is not None:
        # Incumbents and potential entrants are compared apart in any case.
        seen = [name for name in seen if name != "entrant"]
    for name in seen:
        position = model.space.position(name, panel.state).numpy()
        if panel.unseen is not None:
            position = (position + 1) * ~panel.unseen.numpy()[:, model.space.names.index(name)]
        yield name, position
    weight = np.prod(_row_weights(panel), 0)[:, 0] if model.space.points else np.ones(0)
    for name in model.space.points:
        yield name, groups_along(panel.exact[name].numpy(), weight).astype(np.int64)
    if len(seen) > 1 or not (seen or model.space.points):
        name = "the discrete state" if model.space.points else WHOLE_STATE
        state = np.where(panel.unseen_states, -1, panel.state.numpy())
        yield name, np.unique(state, return_inverse=True)[1]


def groups_along(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each value's group: its own if there are few, and else its weighted quantile's."""
    distinct, place = np.unique(values, return_inverse=True)
    # Equal values stay together, also where rounding has parted them.
    steps = np.diff(distinct) > _ROUNDING * np.abs(distinct[1:])
    place = np.append(0, steps.cumsum())[place]
    if place.max() < 2 * _GROUPS:
        return place
    mass = np.bincount(place, weight)
    middle = (mass.cumsum() - mass / 2) / mass.sum()
    return np.asarray(np.floor(middle * _GROUPS + 1e-9)[place])


def _gap(group: np.ndarray, row_terms: list[np.ndarray]) -> np.ndarray:
    """The gap, the one that chance leaves, and its upper tail: (3, players × actions).

    The tail is that of a scaled χ² with the squared gap's mean and variance (Satterthwaite). That
    variance includes the fourth cumulant, which matters where a group has few rows.
    """
    members = scipy.sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    size, error, variance, cumulant = (members @ term for term in row_terms)
    inverse = np.divide(1, size * size.sum(0), out=np.zeros_like(size), where=size > 0)
    squared, mean = (error**2 * inverse).sum(0), (variance * inverse).sum(0)
    spread = ((2 * variance**2 + cumulant) * inverse**2).sum(0)
    # A single row with even odds has a squared error that cannot vary.
    spread = np.maximum(spread, np.maximum(1e-6 * mean**2, _SMALLEST_VARIANCE))
    tail = chdtrc(np.maximum(2 * mean**2 / spread, 1e-12), 2 * mean * squared / spread)
    return np.stack([np.sqrt(squared), np.sqrt(mean), tail])
