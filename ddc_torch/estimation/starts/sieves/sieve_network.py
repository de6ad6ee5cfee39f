"""The neural sieve's default network: a linear logit, which bends only where the data insist."""

import math

import numpy as np
import torch
from torch import Tensor, nn

_WIDTH = 16
_REACH = 3.0
"""Adam moves a weight by about the learning rate in a step. The linear path moves this many times
as far, so that it fits the first types before they are released."""
_LEAST_VARIANCE = 0.01
"""Limits how far decorrelating the features stretches a direction in which they hardly vary."""
_LINEAR_RIDGE = 0.05
"""Keeps the logits finite where a type never takes an action."""
_HIDDEN_RIDGE = 0.15
"""Times the root of the number of choices, which is how the gain from fitting noise grows."""


class SieveNetwork(nn.Module):
    """A linear path beside one layer of tanh units. It draws from `rng` alone.

    A network that is free to fit the noise explains by the state what is due to the type. With a
    ridge on the weights both into and out of a hidden unit, one that explains little is switched
    off altogether.

    Args:
        inputs: The standardised features of the visited states, (states, features).
        visits: Those states' shares of the observations.
    """

    decorrelate: Tensor

    def __init__(
        self, inputs: Tensor, visits: Tensor, n_outputs: int, rng: np.random.Generator
    ) -> None:
        super().__init__()
        n_features = inputs.shape[1]
        variances, axes = torch.linalg.eigh((inputs.T * visits) @ inputs)
        root = (axes / (variances + _LEAST_VARIANCE).sqrt()) @ axes.T
        self.register_buffer("decorrelate", root.float())
        new = self.decorrelate.new_tensor
        # All logits begin at 0, so only the first assignment tells the types apart.
        self.linear = nn.Parameter(new(np.zeros((n_outputs, 1 + n_features))))
        self.outer = nn.Parameter(new(np.zeros((n_outputs, _WIDTH))))
        self.inner = nn.Parameter(new(rng.standard_normal((_WIDTH, n_features)) / n_features**0.5))
        self.offsets = nn.Parameter(new(rng.standard_normal((_WIDTH, 1))))

    def forward(self, features: Tensor) -> Tensor:
        """(states, outputs). The states vary fastest in memory, as the likelihood wants them."""
        x, linear = features.T, _REACH * self.linear
        straight = torch.addmm(linear[:, :1], linear[:, 1:] @ self.decorrelate, x)
        return straight.addmm_(self.outer, torch.addmm(self.offsets, self.inner, x).tanh_()).T

    def penalty(self, n_choices: int) -> Tensor:
        """What is taken off the log-likelihood. For each choice, it vanishes as they grow."""
        hidden = self.inner.square().sum() + self.outer.square().sum()
        linear = self.linear.square().sum() * (_LINEAR_RIDGE * _REACH**2 / 2)
        return linear + hidden * (_HIDDEN_RIDGE * math.sqrt(n_choices) / 2)
