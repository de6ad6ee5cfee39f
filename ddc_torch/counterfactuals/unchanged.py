"""The experiment that changes nothing, whose outputs are the baseline's paths by period or age."""

from typing import Any

from torch import Tensor

from ddc_torch.counterfactuals.by_age import ByAge
from ddc_torch.counterfactuals.experiment import Experiment


class Unchanged(Experiment):
    """The baseline alone. It has one side, and nobody gains."""

    subject, n_sides = "prediction", 1

    def _gain(self, start: Tensor, *sides: Any) -> Tensor:
        return start.new_zeros(len(start), self.baseline.model.n_players)


class UnchangedByAge(Unchanged, ByAge):
    """The baseline alone, at each age."""
