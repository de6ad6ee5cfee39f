"""A model's *twin*: a cheaper one, with the same parameters, that can read the same observations.

A twin only proposes. It finds starts and a first curvature, and the estimate is the full model's.
Its states are the first ones of the model's grid. A life cycle's twin is a shorter life, and any
other way to make a model cheaper belongs here too.
"""

from bisect import bisect_left, bisect_right
from itertools import accumulate

from torch import Tensor

from ddc_torch.models.base import Model
from ddc_torch.operators.base import Derived
from ddc_torch.process.life_cycle import LifeCycle
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.support.torch_modes import shallow_copy

_LARGE = 2**21
_DEAR, _MANY = 10, 20
_SAVING, _SAVING_AMONG_MANY = 2, 6
"""The model has at least so many times the states of a twin."""
_SHARE = 1 / 8
"""The share of the states that a twin aims at."""
_UNSEEN_PERIODS = 6
"""A twin lives at least so long after the last observation, or types could exploit its end."""


def is_large_life(model: Model) -> bool:
    """Say whether it is one agent's life cycle, with a known β, whose grid is most of the work.

    A free β rests on the far future, which a twin lacks, and its slopes last for no step. Under
    shocks that are integrated by draws, a twin pays all the same.
    """
    work = model.n_states * model.n_actions * max(len(model.names), 8)
    is_life = model.has_horizon and model.envelope_theorem_holds
    return is_life and (model.has_draws or not model.estimates_beta) and work >= _LARGE


def has_dear_slopes(model: Model) -> bool:
    """Say whether a slope for each parameter costs more than a pass backward and one forward."""
    return len(model.names) >= _DEAR or not model.has_linear_values


def has_many_slopes(model: Model) -> bool:
    """Say whether the slopes are so many that no step should hold them on the grid."""
    is_plain = model.has_linear_values and not model.outcome_names
    return is_plain and len(model.names) >= _MANY and is_large_life(model)


def cheaper_twin(model: Model, n_levels: int) -> Model | None:
    """Return a twin for data in the first `n_levels`, unless none is small enough to pay."""
    if not isinstance(life := model.dynamics, LifeCycle) or not is_large_life(model):
        return None
    ends = [*accumulate(life.sizes)]
    shortest = bisect_left(ends, n_levels) + 1 + _UNSEEN_PERIODS
    n_periods = max(shortest, bisect_right(ends, _SHARE * ends[-1]))
    # One type's many slopes make the M-step dear, and that costs as much in a twin.
    saving = _SAVING_AMONG_MANY if has_many_slopes(model) and model.n_types == 1 else _SAVING
    if n_periods >= len(ends) or saving * ends[n_periods - 1] > ends[-1]:
        return None

    def early(table: Tensor) -> Tensor:
        return table[..., : ends[n_periods - 1], :]

    twin = shallow_copy(model)
    twin.space = model.space.listing(model.space.codes()[: ends[n_periods - 1]])
    twin.dynamics = life.shortened(n_periods, float(model.discounting.beta))
    twin.allowed = None if model.allowed is None else early(model.allowed).contiguous()
    twin._derived, twin._warm = Derived(), WarmStart()
    twin._family = None if model._family is None else model._family.for_twin()
    if model.linear_utility is not None:
        twin.linear_utility = model.linear_utility.with_tables(early)
    return twin
