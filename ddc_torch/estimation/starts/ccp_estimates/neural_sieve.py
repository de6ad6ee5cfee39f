"""The neural sieve: a start whose choice probabilities are a network's auxiliary logit."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.errors import OptionError
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.ccp_estimates.from_probabilities import first_weights, guess_from
from ddc_torch.estimation.starts.ccp_estimates.state_features import StateFeatures, on_whole_grid
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.likelihood import Mixture, build_likelihood
from ddc_torch.parts.argument_checks import positive_integer, positive_number
from ddc_torch.shocks import LOGIT
from ddc_torch.support.spellings import also_spelled
from ddc_torch.support.torch_modes import seeded_torch

Trainer = Callable[[nn.Module, torch.optim.Optimizer, int], None]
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


@also_spelled(init="start", lr="learning_rate")
@dataclass
class NeuralSieve(Start):
    """Fits a mixture whose choice probabilities are a network's, on the visited states.

    Args:
        network: Maps (states, n_features) to (states, n_outputs): logits in the order types,
            players, actions. Give a module, which is copied, or a callable that makes one from
            `(n_features, n_outputs)`. By default it is a linear path beside one layer of tanh
            units, under a ridge. A network that you give is not penalised.
        trainer: `trainer(objective, optimizer, steps)` takes that many steps on the loss
            `objective()`. By default a plain loop does.
        steps, lr: Adam's. The first third of the steps keeps the first assignment.
        init: What first assigns the units to types.
    """

    network: nn.Module | Callable[[int, int], nn.Module] | None = None
    trainer: Trainer | None = None
    steps: int = 150
    learning_rate: float = 0.03
    start: Start = field(default_factory=lambda: KMeans(screen=False))

    def __post_init__(self) -> None:
        positive_integer(self.steps, "The neural sieve's steps", OptionError)
        positive_number(self.learning_rate, "The learning rate lr")
        for name, option in (("network", self.network), ("trainer", self.trainer)):
            if option is not None and not callable(option):
                raise OptionError(f"The neural sieve's {name} is {option!r}. Give a callable.")

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Guess]:
        features = StateFeatures(setting)
        while True:
            yield self._fit(setting, features, rng)

    def _fit(self, setting: Setting, features: StateFeatures, rng: np.random.Generator) -> Guess:
        model, device = setting.model, setting.model.origin.device
        weights = first_weights(setting, self.start, rng)
        inputs = features.at_sites
        n_outputs = model.n_types * model.n_players * model.n_actions
        # Drawn in any case, so that the default network is the same under every trainer.
        seed = int(rng.integers(2**62))
        foreign = self.network is not None or self.trainer is not None
        with seeded_torch(seed, device) if foreign else nullcontext(), torch.no_grad():
            with torch.enable_grad():
                network = self._network(inputs, features.visits, n_outputs, rng).to(device)
                objective = _Objective(setting, network, inputs, weights, self.steps // 3)
                optimizer = _adam(list(objective.parameters()), self.learning_rate)
                (self.trainer or _plain_loop)(objective.train(), optimizer, self.steps)
            mixture = objective.to(device).eval().mixture()
            if not math.isfinite(mixture.loglik):
                raise OptionError("The neural sieve's loss is not finite. Lower its learning rate.")
            normalised = on_whole_grid(setting, lambda states: objective.logits(features(states)))
        setting.notes.append(
            f"neural sieve: log-likelihood {mixture.loglik:.2f} after {self.steps} steps"
        )
        return guess_from(setting, normalised, mixture.posterior)

    def _network(
        self, inputs: Tensor, visits: Tensor, n_outputs: int, rng: np.random.Generator
    ) -> nn.Module:
        if isinstance(self.network, nn.Module):
            return copy.deepcopy(self.network)
        if self.network is None:
            return SieveNetwork(inputs, visits, n_outputs, rng)
        network = self.network(inputs.shape[1], n_outputs)
        if not isinstance(network, nn.Module):
            raise OptionError(f"The network's factory returned {network!r}. Return an nn.Module.")
        return network


class _Objective(nn.Module):
    """Minus the log-likelihood for each choice, with the default network's penalty.

    The first `guided` calls hold the types fixed.
    """

    def __init__(
        self, setting: Setting, network: nn.Module, inputs: Tensor, weights: Tensor, guided: int
    ) -> None:
        super().__init__()
        model, self.sample, self.network = setting.model, setting.sample, network
        weights = self.sample.units.weighted(weights)
        self.inputs, self.weights, self.guided = inputs, weights, guided
        if isinstance(network, SieveNetwork):
            # In its own precision and layout, once and not in every step.
            self.inputs = inputs.T.float().contiguous().T
        self.first_counts = self.sample.choices.of_units(weights)
        self.layout = (model.n_types, model.n_players, model.n_actions)
        logits = weights.new_zeros(model.n_types, self.sample.units.covariates.shape[1])
        logits[:, 0] = (weights.sum(1) / self.sample.panel.sample_size).clamp_min(1e-6).log()
        self.type_logits = nn.Parameter(logits)
        wanted = (
            f"The network must map (states, {inputs.shape[1]}) to (states, "
            f"{math.prod(self.layout)}). A factory `network(n_features, n_outputs)` is told both."
        )
        try:
            # This call also gives lazy layers their sizes, before the optimizer sees them.
            self.logits(inputs)
        except RuntimeError as error:
            raise OptionError(f"{wanted} This one failed: {error}") from error

    def logits(self, inputs: Tensor) -> Tensor:
        """Return the network's logits at these inputs, (types, actions, players, states)."""
        parameter = next(self.network.parameters(), inputs)
        out: Tensor = self.network(inputs.to(parameter.dtype)).reshape(len(inputs), *self.layout)
        return out.permute(1, 3, 2, 0).contiguous().double()

    def mixture(self) -> Mixture:
        values = self.sample.sites.masked(self.logits(self.inputs))
        return build_likelihood(self.sample, values.flatten(2), self.type_logits, shocks=LOGIT)

    def forward(self) -> Tensor:
        mixture, self.guided = self.mixture(), self.guided - 1
        if self.guided >= 0 or len(self.weights) == 1:
            # With the types fixed, the units need not be told apart.
            choices = torch.vdot(self.first_counts.flatten(), mixture.log_ccp.flatten())
            fit = choices + (self.weights * mixture.log_prior).sum()
        else:
            fit = mixture.total
        if isinstance(self.network, SieveNetwork):
            fit = fit - self.network.penalty(self.sample.panel.n_choices)
        return fit / -self.sample.panel.n_choices


def _adam(parameters: list[nn.Parameter], learning_rate: float) -> torch.optim.Adam:
    """Return Adam, fused if possible: that is one kernel a step, which reads no step count."""
    fused = all(
        p.device.type in ("cpu", "cuda", "xpu") and p.is_floating_point() and p.is_contiguous()
        for p in parameters
    )
    return torch.optim.Adam(parameters, learning_rate, fused=fused or None)


def _plain_loop(objective: nn.Module, optimizer: torch.optim.Optimizer, steps: int) -> None:
    for _ in range(steps):
        optimizer.zero_grad()
        objective().backward()
        optimizer.step()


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
        """Return (states, outputs), with the states fastest in memory, as the likelihood wants."""
        x, linear = features.T, _REACH * self.linear
        straight = torch.addmm(linear[:, :1], linear[:, 1:] @ self.decorrelate, x)
        return straight.addmm_(self.outer, torch.addmm(self.offsets, self.inner, x).tanh_()).T

    def penalty(self, n_choices: int) -> Tensor:
        """Return the ridge on the log-likelihood. For each choice, it vanishes as they grow."""
        hidden = self.inner.square().sum() + self.outer.square().sum()
        linear = self.linear.square().sum() * (_LINEAR_RIDGE * _REACH**2 / 2)
        return linear + hidden * (_HIDDEN_RIDGE * math.sqrt(n_choices) / 2)
