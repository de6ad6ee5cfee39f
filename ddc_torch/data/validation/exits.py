"""Who is gone in each row of a game with exit, and the rows in which that cannot be."""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.reading.columns import Mask
from ddc_torch.data.validation.rows import row_finding
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.reported import certain_actions
from ddc_torch.models import Model
from ddc_torch.support.finding import Finding


def left_earlier(panel: Observations, model: Model, gone: Mask) -> Mask:
    """Mark who left for certain, or was `gone`, in an earlier row of the unit, (rows, players)."""
    leaves = _leaves(panel, model) & certain_actions(panel, model) | gone
    so_far = leaves.cumsum(0) - leaves
    return np.asarray(so_far > so_far[panel.first_rows.numpy()][panel.unit.numpy()])


def known_active(panel: Observations, model: Model, active: Mask) -> Mask:
    """Mark who is `active` now or later, or stayed for certain in the period before."""
    so_far = active.cumsum(0)
    last_rows = np.append(panel.first_rows.numpy()[1:], panel.n_rows) - 1
    to_come = so_far[last_rows][panel.unit.numpy()] > so_far - active
    return np.asarray(to_come | _stayed(panel, model))


def exit_findings(panel: Observations, model: Model, gone: Mask) -> Iterator[Finding]:
    """Yield a finding for each player who comes back, or is `gone` without having left."""
    earlier = left_earlier(panel, model, gone)
    returns = np.where(gone, ~_leaves(panel, model) & ~panel.unseen_actions, earlier)
    vanishes = gone & ~earlier & _stayed(panel, model)
    for player in range(model.n_players):
        column = f"column {panel.column(f'action {player}')!r}"
        if (bad := returns[:, player]).any():
            action = model.actions[int(panel.action[int(bad.argmax()), player])]
            fault = f"player {player + 1} is gone, but {column} has it act again with {action!r}"
            rest = (
                ". A terminal action is for good, and an empty action means that the player is "
                "gone. Correct the data. If others enter in its place, declare the model with "
                "firms=ddc.Firms(...). If the same player can return, do not make the action "
                "terminal."
            )
            yield row_finding(panel, "after_the_end", bad, fault, rest, fatal=True)
        elif (bad := vanishes[:, player]).any():
            action = model.actions[int(panel.action[int(bad.argmax()) - 1, player])]
            fault = f"player {player + 1} is gone"
            rest = (
                f", but {column} has {action!r} in the period before, which is not terminal. Write "
                "the terminal action in the player's last period, and no empty action before it."
            )
            yield row_finding(panel, "gone_without_exit", bad, fault, rest, fatal=True)


def _stayed(panel: Observations, model: Model) -> Mask:
    """Mark who is known to have taken an action in the period before that is not terminal."""
    stays = ~_leaves(panel, model) & certain_actions(panel, model)
    return np.asarray(np.roll(stays, 1, 0) & follows(panel)[:, None])


def _leaves(panel: Observations, model: Model) -> Mask:
    assert model.space.exits is not None
    return np.isin(panel.action.numpy(), model.space.exits.terminal)
