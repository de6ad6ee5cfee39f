"""`trainer=gradient`: Adam or L-BFGS on `model(panel)`, over minibatches of units.

After each epoch one outer step of EM-NPL is computed and thrown away. The log-likelihood that it
would gain is half the squared distance to the estimate in standard errors, which ends the run.
"""

import itertools
import math
import time
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch import api
from ddc_torch.data.panel import Panel
from ddc_torch.equations.solve import solve
from ddc_torch.errors import OptionError
from ddc_torch.estimation.iterate import Guess, first_iterate
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.problem import Problem
from ddc_torch.estimation.run import MEASURES, Run, parameter_columns
from ddc_torch.estimation.step import Report, outer_step
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.models import Model
from ddc_torch.parts.arguments import find_name, positive_integer, positive_number
from ddc_torch.results.conclusion import announced, fit_result
from ddc_torch.results.result import Result
from ddc_torch.runs.trainers.coordinates import Coordinates
from ddc_torch.runs.trainers.recorder import Recorder

_BATCHES = 10
_LBFGS_STEPS = 20


def train(
    model: Model,
    panel: Panel,
    options: dict[str, Any],
    recorder: Recorder,
    *,
    optimizer: str = "adam",
    lr: float = 0.03,
    batch_size: int | None = None,
    max_epochs: int = 200,
    tol: float = 0.02,
) -> Result:
    """The result holds the optimizer's own last θ. `options` are those of `estimate`."""
    kind = (_Adam, _LBFGS)[find_name(optimizer, ("adam", "lbfgs"), "optimizer", OptionError)]
    if kind is _LBFGS and model.constraints.bounds:
        raise OptionError("L-BFGS cannot keep to the model's bounds. Use trainer.optimizer=adam.")
    lr, tol = positive_number(lr, "trainer.lr"), positive_number(tol, "trainer.tol")
    if batch_size is None:
        batch_size = math.ceil(panel.n_units / (_BATCHES if kind is _Adam else 1))
    n_batches = math.ceil(panel.n_units / positive_integer(batch_size, "batch_size", OptionError))
    max_epochs = positive_integer(max_epochs, "max_epochs", OptionError)
    method = _method(model, options)
    with recorder.timed():
        start = api.prepare(model, panel, **options).runs[0]
        problem = start.problem
        coordinates = Coordinates.around(problem, start.state.theta, start.state.logits)
        plan = _Plan(lr, n_batches, max_epochs, tol, options["seed"])
        module = kind(problem, method, coordinates, recorder, plan)
    if recorder.state is not None:
        module.resume(recorder.state)
    if not module.done:
        recorder.fit(module, itertools.count())
    return module.result(optimizer)


def _method(model: Model, options: dict[str, Any]) -> Method:
    if model.n_players > 1:
        raise OptionError(
            "trainer=gradient is for single agents, because a game's likelihood depends on which "
            "equilibrium is played. Use trainer=em."
        )
    if options["equation"] not in ("auto", "bellman") or options["steps"] is not None:
        raise OptionError(
            "trainer=gradient solves the Bellman equation, until it converges. Choose "
            "estimator=auto, bm_nt, bm_sa, bm_ad or nfxp, and leave estimator.steps unset."
        )
    solver = "newton" if options["solver"] == "auto" else options["solver"]
    q, exact = (
        2 if options["q"] == "auto" else options["q"],
        options["initial_state"] == "stationary_ml",
    )
    return choose_method(model, "bellman", solver, q, likelihood=exact)


@dataclass(frozen=True)
class _Plan:
    lr: float
    n_batches: int
    max_epochs: int
    tol: float
    seed: int


class _Training(lightning.LightningModule):
    """What both optimizers share: the loss, the check after each epoch, and the result."""

    optimizer: torch.optim.Optimizer

    def __init__(
        self,
        problem: Problem,
        method: Method,
        coordinates: Coordinates,
        recorder: Recorder,
        plan: _Plan,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem, self.method, self.coordinates = problem, method, coordinates
        self.recorder, self.plan, self.n_batches = recorder, plan, plan.n_batches
        self.model = problem.model.with_parameters().requires_grad_(False)
        self.u = nn.Parameter(torch.zeros_like(coordinates.low))
        self.history: list[dict[str, float]] = []
        self.held = problem.needs_long_run and not problem.fits_first_state
        """Whether the first state's density counts, but is held fixed."""
        self.optimizer = self.new_optimizer()

    @abstractmethod
    def new_optimizer(self) -> torch.optim.Optimizer:
        """The optimizer of `u`."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    @property
    def converged(self) -> bool:
        return bool(self.history) and self.history[-1]["distance"] <= self.plan.tol

    @property
    def done(self) -> bool:
        return self.converged or len(self.history) >= self.plan.max_epochs

    def epoch(self) -> list[np.ndarray]:
        """This epoch's minibatches. They depend on its number alone, so a resumed run sees them."""
        rng = np.random.default_rng([self.plan.seed, len(self.history)])
        return np.array_split(rng.permutation(self.problem.panel.n_units), self.n_batches)

    def loss(self, panel: Panel, pseudo: bool = True) -> Tensor:
        """Minus the minibatch's log-likelihood, over the number of units in the whole panel."""
        theta, logits = self.coordinates.point(self.u)
        # Rounding must not carry θ past a bound, where the model would see no gradient.
        theta = theta + (self.model.constraints.apply(theta) - theta).detach()
        values = {"theta": theta, "pi_logits": logits[:, 0], "type_effects": logits[:, 1:]}
        first = "stationary" if self.problem.needs_long_run else "conditional"
        options = {"initial_state": "pseudo" if pseudo and self.held else first}
        inner = {"solver": self.method.solver, "q": self.method.q}
        loglik: Tensor = torch.func.functional_call(self.model, values, (panel,), options | inner)
        return -loglik / self.problem.panel.n_units

    def end_epoch(self) -> None:
        with self.recorder.timed():
            self.history.append(self._measure())
            self.adapt()
        self.recorder.record(self.history[-1], self._checkpoint, last=self.done)
        self.trainer.should_stop = self.done

    def adapt(self) -> None:
        """React to the epoch's row."""

    def resume(self, saved: dict[str, Any]) -> None:
        self.u.data, self.history = saved["u"], saved["history"]
        self.coordinates, self.n_batches = Coordinates(**saved["coordinates"]), saved["n_batches"]
        self.optimizer.load_state_dict(saved["optimizer"])

    def result(self, name: str) -> Result:
        started = time.perf_counter() - self.recorder.seconds
        run = self._here()[0]
        # A result's tol bounds the outer step's measures, so it is the one that was really met.
        met = 10.0 ** math.ceil(math.log10(min(max(run.distance, 1e-12), 1e12)))
        method = replace(self.method, tol=met) if self.converged else self.method
        fit = replace(run.conclude(), converged=self.converged, method=method)
        distance = f"{self.history[-1]['distance']:.2g} standard errors from the estimate"
        note = (
            f"Trained by {name}: an iteration is an epoch, and no M-step was taken. The last "
            f"epoch ended {distance}, against trainer.tol = {self.plan.tol:g}."
        )
        messages = []
        if not self.converged:
            messages.append(
                f"The run did not converge: after {len(self.history)} epochs it is {distance}. "
                "Raise trainer.max_epochs, or try trainer.optimizer=lbfgs or trainer=em."
            )
        return announced(fit_result(fit, started, messages, (note,)))

    @torch.no_grad()
    def _here(self) -> tuple[Run, Report]:
        """The model solved at the optimizer's θ, and what an outer step from there would do."""
        theta, logits = self.coordinates.point(self.u)
        theta = self.model.constraints.apply(theta)
        guess = Guess(theta, logits, solve(self.model.with_parameters(theta)).beliefs.log_ccp)
        state = first_iterate(self.problem, self.method, guess, self.method.inner_tol)
        report = outer_step(self.problem, self.method, state)[1]
        return Run(self.problem, self.method, state, self.history, report.maximum.flat), report

    def _measure(self) -> dict[str, float]:
        run, report = self._here()
        state = run.state
        gain = report.maximum.mixture.loglik - report.maximum.loglik_before
        row = {"iteration": len(self.history) + 1.0, "q": float(self.method.q)}
        row["loglik"] = report.maximum.loglik_before
        row["distance"] = math.sqrt(2 * abs(gain))
        row |= {measure: getattr(report, measure) for measure in MEASURES}
        shares = log_shares(self.problem.sample.covariates, state.logits).exp().mean(1)
        return row | parameter_columns(self.model.names, state.theta, shares)

    def _checkpoint(self) -> dict[str, Any]:
        return {
            "u": self.u.data,
            "history": self.history,
            "coordinates": vars(self.coordinates),
            "n_batches": self.n_batches,
            "optimizer": self.optimizer.state_dict(),
        }


class _Adam(_Training):
    """One update for each minibatch."""

    _waiting: Sequence[np.ndarray] = ()

    def new_optimizer(self) -> torch.optim.Optimizer:
        # In these coordinates the usual momentum only overshoots.
        return torch.optim.Adam([self.u], self.plan.lr, betas=(0.5, 0.99))

    def training_step(self, _: int) -> None:
        with self.recorder.timed():
            self._waiting = self._waiting or self.epoch()
            panel = self.problem.panel.select(self._waiting[0])
            self._waiting = self._waiting[1:]
            self.optimizer.zero_grad()
            self.manual_backward(self.n_batches * self.loss(panel))
            self.optimizers().step()  # type: ignore[union-attr]
            self.u.data.clamp_(self.coordinates.low, self.coordinates.high)
        if not self._waiting:
            self.end_epoch()

    def adapt(self) -> None:
        """Minibatches double once their noise is what is left. Then the step size adapts."""
        distances = [row["distance"] for row in self.history[-2:]]
        setback = distances[-1] > distances[0]
        if self.n_batches == 1:
            self.optimizer.param_groups[0]["lr"] *= 0.5 if setback else 1.15
        elif setback or distances[-1] ** 2 < len(self.u):
            self.n_batches //= 2


class _LBFGS(_Training):
    """A line search needs one objective, so each evaluation sums over all the minibatches."""

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            [self.u],
            max_iter=_LBFGS_STEPS,
            tolerance_grad=0.02 * self.plan.tol / math.sqrt(self.problem.panel.n_units),
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )

    def training_step(self, _: int) -> None:
        with self.recorder.timed():
            panels = [self.problem.panel.select(units) for units in self.epoch()]
            # The "pseudo" gradient is not that of any function. The stationary likelihood, tilted
            # by the present difference of the two, is a function with the same resting point.
            tilt = torch.zeros_like(self.u)
            for panel in panels * self.held:
                for pseudo, sign in ((True, 1), (False, -1)):
                    tilt += sign * torch.autograd.grad(self.loss(panel, pseudo), self.u)[0]

            def closure() -> Tensor:
                self.optimizer.zero_grad()
                total = tilt.new_zeros(())
                for panel in panels:
                    loss = self.loss(panel, pseudo=False) + tilt @ self.u / len(panels)
                    self.manual_backward(loss)
                    total += loss.detach()
                return total

            self.optimizers().step(closure)  # type: ignore[union-attr]
            self.optimizer.state.clear()
        self.end_epoch()
