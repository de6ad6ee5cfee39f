"""A model's negative log-likelihood as the loss of a Lightning module."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from ddc_torch.data.panel import Panel
from ddc_torch.errors import DDCWarning, OptionError, warn
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE
from ddc_torch.models import Model, require_model
from ddc_torch.models.forward import FROM_LONG_RUN
from ddc_torch.models.frozen_parameters import outside_tensors
from ddc_torch.models.parameters import DECLARED
from ddc_torch.models.resolution import following
from ddc_torch.parts.argument_checks import positive_number
from ddc_torch.parts.parameter_names import HIGHEST_BETA
from ddc_torch.runs.training.data import PanelDataModule
from ddc_torch.solvers import Solver
from ddc_torch.support.device_transfers import require_float64_on

_HALVINGS = 10


class LikelihoodModule(lightning.LightningModule):
    """Trains `model` in place, on batches that are panels.

    The loss is minus the log-likelihood for each unit, logged as `train_loss`, `val_loss` and
    `test_loss`. After each step θ is put within its restrictions, and β within [0, 0.9999]. A
    step is shortened to keep the shocks' correlation matrix positive definite.

    Args:
        model: Any model or game.
        lr: Adam's learning rate.
        optimizer: In place of Adam: takes the parameters that require a gradient, and returns
            what `configure_optimizers` may.
        initial_state, solver, q: As in `model(panel)`.
    """

    _step_from: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        model: Model,
        lr: float = 0.01,
        *,
        optimizer: Callable[[Iterable[nn.Parameter]], Any] | None = None,
        initial_state: str = DEFAULT_INITIAL_STATE,
        solver: Solver | str = "newton",
        q: float = math.inf,
    ) -> None:
        super().__init__()
        require_model(model)
        if optimizer is not None and not callable(optimizer):
            raise OptionError(
                f"optimizer is a {type(optimizer).__name__}. Give a function of the parameters, "
                "such as functools.partial(torch.optim.SGD, lr=0.1)."
            )
        self.model, self.lr, self.make_optimizer = model, positive_number(lr, "lr"), optimizer
        initial_state = model.first_state(initial_state)
        self.options: dict[str, Any] = {"initial_state": initial_state, "solver": solver, "q": q}
        plain = {k: v for k, v in self.options.items() if type(v) in (str, int, float)}
        self.save_hyperparameters(plain | {"lr": self.lr}, logger=False)
        # DDP would send the transitions and the features' tables again before every step.
        self._ddp_params_and_buffers_to_ignore = [
            f"model.{name}"
            for name, _ in model.named_buffers()
            if name.startswith(DECLARED) or "." not in name
        ]

    def setup(self, stage: str) -> None:
        require_float64_on(self.trainer.strategy.root_device)
        data = getattr(self.trainer, "datamodule", None)
        if self.model.cloud is not None and isinstance(data, PanelDataModule):
            # Left to the minibatches, each process would move the points elsewhere.
            panels = [panel for panel in (data.panel, data.val_panel) if panel is not None]
            for panel in panels:
                require_fitting(self.model, renumbered(panel, self.model))
            exact = {n: torch.cat([p.exact[n] for p in panels]) for n in self.model.cloud.names}
            following(self.model, exact, self.options["initial_state"] in FROM_LONG_RUN)

    def forward(self, panel: Panel, **options: Any) -> Tensor:
        """Return the log-likelihood of the panel's units."""
        loglik: Tensor = self.model(panel, **self.options | options)
        return loglik

    def loss(self, panel: Panel, n_units: int | None = None, **options: Any) -> Tensor:
        """Return the loss of all processes' shares together, whose gradient is the mean of theirs.

        So a line search takes the same turns in each. `n_units` replaces the number of units.
        """
        loglik, processes = self(panel, **options), self.trainer.world_size
        if processes == 1:
            return -loglik / (n_units or panel.n_units)
        total, size = self._together(loglik, panel)
        # DDP waits for every parameter's gradient, also for one that this loss does not use.
        unused = sum(parameter.flatten()[:0].sum() for parameter in self.trainable())
        return -(total + (loglik - loglik.detach()) * processes + unused) / (n_units or size)

    def summed(self, tensor: Tensor) -> Tensor:
        """Return the sum of a tensor over the processes."""
        total: Tensor = self.trainer.strategy.reduce(tensor, reduce_op="sum")
        return total

    def trainable(self) -> list[nn.Parameter]:
        """Return the parameters that require a gradient."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def configure_optimizers(self) -> Any:
        if self.make_optimizer is None:
            if count := outside_tensors(self.model):
                warn(
                    f"The model uses {count} tensor(s) that require a gradient but are not among "
                    "its parameters, so they are not trained. Make them part of the model, give an "
                    "optimizer that has them, or call requires_grad_(False) on them.",
                    DDCWarning,
                )
            return torch.optim.Adam(self.trainable(), self.lr)
        return self.make_optimizer(self.trainable())

    def training_step(self, batch: Panel, batch_idx: int = 0) -> Any:
        # A line search also tries points between the steps.
        self.project()
        loss = self.loss(batch)
        self.log("train_loss", loss, prog_bar=True, batch_size=batch.n_units)
        return loss

    def validation_step(self, batch: Panel, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("val_loss", batch)

    def test_step(self, batch: Panel, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("test_loss", batch)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        if self.model.shocks_vary:
            self._step_from = self.position.detach().clone(), self.present_theta().detach().clone()
        super().optimizer_step(*arguments, **options)
        self.project()
        self._step_from = None

    @property
    def position(self) -> Tensor:
        """The tensor by which the optimizer moves θ."""
        return self.model.theta

    def present_theta(self) -> Tensor:
        """Return the θ of the `position`."""
        return self.model.theta

    def moves(self, marked: Tensor) -> Tensor:
        """Mark the entries of the `position` that move the `marked` columns of θ."""
        return marked

    @torch.no_grad()
    def project(self) -> None:
        """Put θ and β back within their bounds, beyond which the likelihood is flat."""
        self.model.theta.copy_(self.model.constraints.apply(self.model.theta))
        if isinstance(beta := self.model.beta_tensor, nn.Parameter) and beta.requires_grad:
            beta.clamp_(0, None if self.model.has_horizon else HIGHEST_BETA)
        if self._step_from is not None:
            self._shorten_step(*self._step_from)

    def _shorten_step(self, position: Tensor, theta: Tensor) -> None:
        """Go at most halfway to a singular correlation matrix, near which integration fails."""
        inputs = self.model.shock_inputs()
        read = theta.new_tensor([name in inputs.table.reads for name in self.model.names])
        for share in (*[0.5] * _HALVINGS, 1.0):
            now = self.present_theta()
            points = (now, self.model.constraints.apply(2 * now - theta))
            if all(bool(inputs.numbers(point)[1].all()) for point in points):
                return
            self.position.lerp_(position, share * self.moves(read))

    def _together(self, loglik: Tensor, panel: Panel) -> Tensor:
        """Return the log-likelihood and the number of units of all processes' shares."""
        return self.summed(torch.stack([loglik.detach(), loglik.new_full((), panel.n_units)]))

    def _evaluate(self, name: str, batch: Panel) -> None:
        # Lightning would round the mean of the shares' sizes down.
        total, size = self._together(self(batch), batch)
        self.log(name, -total / size, prog_bar=True, sync_dist=True, batch_size=int(size))
