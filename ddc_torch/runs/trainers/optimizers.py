"""The Lightning modules of `trainer=gradient`. They move θ in scaled coordinates u."""

import copy
import math
import time
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.data.panel import Panel
from ddc_torch.models import Model
from ddc_torch.models.parameters import DECLARED
from ddc_torch.models.resolution import follow_network
from ddc_torch.models.stored_resolution import RESOLUTION
from ddc_torch.runs.trainers.coordinates import Coordinates
from ddc_torch.runs.trainers.epochs import EpochEvaluator, History, Schedule
from ddc_torch.runs.trainers.recorder import end_epoch
from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

_LBFGS_STEPS = 20
_HALVINGS = 4
"""Of the step sizes, while a network's likelihood does not rise and patience lasts."""


class Training(LikelihoodModule):
    """What both optimizers share: the likelihood in u, and the end of an epoch."""

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        data: PanelDataModule,
        schedule: Schedule,
        evaluator: EpochEvaluator,
    ) -> None:
        problem, method = evaluator.problem, evaluator.method
        self.pseudo = problem.needs_long_run and not problem.fits_first_state
        """Whether the first state's density counts, but is held fixed."""
        first = "stationary" if problem.needs_long_run else "conditional"
        first = "pseudo" if self.pseudo else first
        super().__init__(model, initial_state=first, solver=method.solver, q=method.q)
        for name in ("theta", "pi_logits", "type_effects"):
            getattr(model, name).requires_grad_(False)
        self.coordinates, self.data, self.schedule = coordinates, data, schedule
        self.evaluator: EpochEvaluator | None = evaluator
        self.u = nn.Parameter(torch.zeros_like(coordinates.low))
        self.history: History = []
        self.best: dict[str, Tensor] | None = None
        self._resumed: dict[str, Any] | None = None
        self._residuals: list[float] = []

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"evaluator": None}

    @abstractmethod
    def new_optimizer(self, weights: list[nn.Parameter]) -> torch.optim.Optimizer:
        """Build the optimizer of `u` and of the `weights` of the model's networks."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights = [self.model.get_parameter(name) for name in self.schedule.trained]
        self.optimizer = self.new_optimizer(weights)
        if self._resumed is not None:
            self.optimizer.load_state_dict(self._resumed)
        return self.optimizer

    def forward(self, panel: Panel, **options: Any) -> Tensor:
        values, options = self._values(), self.options | options
        loglik: Tensor = torch.func.functional_call(self.model, values, (panel,), options)
        # The loss is a mean over the listed units, so their full weights must have a mean of 1.
        whole = self.data.train_panel
        return loglik / (whole.mean_weight * (whole.sample_size / whole.n_units))

    @property
    def position(self) -> Tensor:
        return self.u

    def present_theta(self) -> Tensor:
        return self._values()["theta"]

    def moves(self, marked: Tensor) -> Tensor:
        axes = self.coordinates.axes.unflatten(0, self.coordinates.origin.shape)[:, : len(marked)]
        return (marked @ axes.abs()).sum(0).sign()

    @torch.no_grad()
    def project(self) -> None:
        self.u.clamp_(self.coordinates.low, self.coordinates.high)
        super().project()

    def on_train_epoch_start(self) -> None:
        self._started = time.perf_counter()
        if self.schedule.trained:
            # For dropout, which is then the same in a resumed run.
            place = [self.data.seed, len(self.history), self.global_rank]
            torch.manual_seed(int(np.random.default_rng(place).integers(2**62)))

    def on_train_epoch_end(self) -> None:
        self._publish()
        follow_network(self.model)
        row = None if self.evaluator is None else self.evaluator.measure(self.model, self.history)
        if row is not None and self.schedule.basis:
            row["basis_residual"] = float(np.mean(self._residuals))
        self._residuals.clear()
        self.history.append(self.trainer.strategy.broadcast(row or {}))
        self.adapt()
        done = self.schedule.done(self.history)
        if self.evaluator is not None:
            if self.schedule.trained and not self.schedule.waited(self.history):
                self.best = self._learnt()
            self.evaluator.recorder.seconds += time.perf_counter() - self._started
            self.evaluator.recorder.record(self.history[-1], self._checkpoint, last=done)
        end_epoch(self.trainer, self.history[-1], done)

    def adapt(self) -> None:
        """Adjust the optimizer to the epoch that has just been measured."""

    def best_model(self) -> Model:
        """Return the model of the epoch that the result holds."""
        self._publish()
        if self.best is not None:
            self.model.load_state_dict(self.best, strict=False)
        return self.model

    def resume(self, saved: dict[str, Any]) -> None:
        """Go on from a checkpoint. Those of format 1 hold no model."""
        self.u.data, self.history = saved["u"], saved["history"]
        self.coordinates, self.best = Coordinates(**saved["coordinates"]), saved.get("best")
        self.data.batch_size = math.ceil(self.data.train_panel.n_units / saved["n_batches"])
        self.data.first_epoch = len(self.history)
        self.model.load_state_dict(saved.get("model", {}), strict=False)
        self._resumed = saved["optimizer"]

    @property
    def n_batches(self) -> int:
        """The number of minibatches in an epoch."""
        return math.ceil(self.data.train_panel.n_units / self.data.batch_size)

    def _values(self) -> dict[str, Tensor]:
        theta, logits = self.coordinates.point(self.u)
        # Rounding must not carry θ past a bound, where the model would see no gradient.
        theta = theta + (self.model.constraints.apply(theta) - theta).detach()
        return {"theta": theta, "pi_logits": logits[:, 0], "type_effects": logits[:, 1:]}

    @torch.no_grad()
    def _publish(self) -> None:
        """Give the model the θ of u, for all that reads it."""
        for name, value in self._values().items():
            getattr(self.model, name).copy_(value)

    def _learnt(self) -> dict[str, Tensor]:
        """Return the model's state, without what it was declared with."""
        return {
            name: tensor.clone()
            for name, tensor in self.model.state_dict().items()
            if name in self.schedule.trained or not name.startswith((*DECLARED, RESOLUTION))
        }

    def _checkpoint(self) -> dict[str, Any]:
        return {
            "u": self.u.data.clone(),
            "history": list(self.history),
            "coordinates": vars(self.coordinates),
            "n_batches": self.n_batches,
            "optimizer": copy.deepcopy(self.optimizer.state_dict()),
            "model": self._learnt(),
            "best": self.best,
        }


class Adam(Training):
    """Training by Adam, with one update for each minibatch."""

    def new_optimizer(self, weights: list[nn.Parameter]) -> torch.optim.Optimizer:
        # In these coordinates the usual momentum only overshoots.
        groups = [{"params": [self.u], "lr": self.schedule.lr, "betas": (0.5, 0.99)}]
        groups += [{"params": weights, "lr": self.schedule.network_lr}] if weights else []
        basis = [self.model.get_parameter(name) for name in self.schedule.basis]
        groups += [{"params": basis, "lr": self.schedule.network_lr}] if basis else []
        return torch.optim.Adam(groups)

    def training_step(self, batch: Panel, batch_idx: int = 0) -> Tensor:
        loss, basis = self.loss(batch), self.model.declaration.basis
        self._residuals += [] if basis is None else [basis.residual]
        return loss

    def adapt(self) -> None:
        """Double the minibatches once their noise is what is left, and then adapt the step size."""
        if self.schedule.basis and self.optimizer.param_groups[-1]["lr"]:
            waited, patience = self.schedule.basis_waited(self.history), self.schedule.patience
            self.optimizer.param_groups[-1]["lr"] *= self._halving(waited) * (waited < patience)
            return
        distances = [row["distance"] for row in self.history[-2:]]
        setback, factor = distances[-1] > distances[0], 1.0
        if self.schedule.trained:
            factor = self._halving(self.schedule.waited(self.history))
        elif self.n_batches == 1:
            factor = 0.5 if setback else 1.15
        elif setback or distances[-1] ** 2 < len(self.u):
            self.data.batch_size = math.ceil(self.data.train_panel.n_units / (self.n_batches // 2))
        for group in self.optimizer.param_groups:
            group["lr"] *= factor

    def _halving(self, waited: int) -> float:
        return 0.5 if waited and not waited % max(self.schedule.patience // _HALVINGS, 1) else 1.0


class LBFGS(Training):
    """A line search needs one objective, so each evaluation sums over all the minibatches."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.automatic_optimization, self._panels = False, list[Panel]()
        # Under dropout no two evaluations would be of one function.
        self.model.eval()

    def new_optimizer(self, weights: list[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            [self.u, *weights],
            max_iter=_LBFGS_STEPS,
            tolerance_grad=0.02 * self.schedule.tol / math.sqrt(self.data.train_panel.sample_size),
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )

    def training_step(self, batch: Panel, batch_idx: int = 0) -> None:
        self._panels.append(batch)
        if not self.trainer.is_last_batch:
            return
        panels, self._panels = self._panels, []
        size, processes = self.data.train_panel.n_units, self.trainer.world_size
        true = {"initial_state": "stationary"} if self.pseudo else {}
        # The "pseudo" gradient is not that of any function. The stationary likelihood, tilted by
        # the present difference of the two, is a function with the same resting point.
        tilts = [torch.zeros_like(parameter) for parameter in self.trainable()]
        for panel in panels * self.pseudo:
            gap = self.loss(panel, size) - self.loss(panel, size, **true)
            slopes = torch.autograd.grad(gap, self.trainable(), materialize_grads=True)
            for tilt, slope in zip(tilts, slopes, strict=True):
                tilt += slope / len(panels)

        def closure() -> Tensor:
            self.optimizer.zero_grad()
            self.project()
            total = self.u.new_zeros(())
            for panel in panels:
                pairs = zip(tilts, self.trainable(), strict=True)
                loss = self.loss(panel, size, **true) + sum((t * p).sum() for t, p in pairs)
                self.manual_backward(loss)
                total += loss.detach()
            return self.summed(total) / processes

        self.optimizers().step(closure)  # type: ignore[union-attr]
        self.optimizer.state.clear()
        self.project()
