"""A start at values of θ and π that the user gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations.solve import solve
from ddc_torch.errors import OptionError, silently
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.candidates import checked, share_logits
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.parameters.parametric_tables import Columns


@dataclass
class Given(Start):
    """Begins at these values, with the model solved there. Nothing is searched.

    Args:
        theta: (types, d), or a mapping from every free parameter's name to a value, or to one
            for each type. Values outside the model's restrictions are moved to meet them.
        pi: The types' shares. By default they are equal.
        equilibrium: In a game, a solution or choice probabilities, whose equilibrium is followed
            to these values. By default damped best response selects one.
    """

    theta: Any
    pi: Any = None
    equilibrium: Any = None

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Guess]:
        model = setting.model
        theta = _by_name(setting, self.theta) if isinstance(self.theta, Mapping) else self.theta
        theta = checked(setting, theta, "theta", model.n_types, len(model.names))
        theta, logits = model.constraints.apply(theta), share_logits(setting, self.pi)
        yield solved_guess(setting, theta, logits, self.equilibrium)


def solved_guess(setting: Setting, theta: Tensor, logits: Tensor, equilibrium: Any = None) -> Guess:
    """Return a guess with the optimal choices at θ, or in a game those of an equilibrium."""
    tol = 1e-4 if setting.method.steps is None else 1e-11
    model = setting.model.with_parameters(theta)
    # What the estimated model itself holds is never read.
    model.equilibrium = equilibrium
    with silently():
        solution = solve(model, tol=tol)
    return Guess(theta, logits, solution.beliefs.normalised)


def _by_name(setting: Setting, values: Mapping[str, Any]) -> Tensor:
    model = setting.model
    for name in values:
        find_name(name, model.names, "parameter", OptionError)
    # β and the transitions begin where ddc.Free says, unless they are named.
    starts = Columns.of(model.declaration.laws()).starts
    values = {**starts, **model.constraints.fixed, **values}
    if missing := [name for name in model.names if name not in values]:
        raise OptionError(f"The start has no value for {missing}. Give every parameter one.")
    columns = []
    for name in model.names:
        column = values[name] if np.ndim(values[name]) else [values[name]] * model.n_types
        columns.append(checked(setting, column, repr(name), model.n_types))
    return torch.stack(columns, 1)
