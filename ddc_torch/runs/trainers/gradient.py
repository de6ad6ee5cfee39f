"""`trainer=gradient`: Adam or L-BFGS on `model(panel)`, over minibatches of units."""

import math
import time
from dataclasses import replace
from typing import Any

from ddc_torch import api
from ddc_torch.data.panel import Panel
from ddc_torch.diagnostics import Evidence
from ddc_torch.diagnostics.search.convergence import not_converged
from ddc_torch.diagnostics.search.equilibria import equilibrium_findings
from ddc_torch.diagnostics.specification.frozen_parameters import frozen
from ddc_torch.errors import OptionError
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.progress import Progress
from ddc_torch.estimation.single_run import Run
from ddc_torch.models import Model
from ddc_torch.models.frozen_parameters import outside_tensors
from ddc_torch.parts.argument_checks import find_name, positive_integer, positive_number
from ddc_torch.results.conclusion import announced, fit_result
from ddc_torch.results.result import Result
from ddc_torch.runs.trainers.coordinates import Coordinates
from ddc_torch.runs.trainers.epochs import EpochEvaluator, Schedule
from ddc_torch.runs.trainers.optimizers import LBFGS, Adam, Training
from ddc_torch.runs.trainers.recorder import Recorder
from ddc_torch.runs.training import PanelDataModule

_BATCHES = 10
_VALIDATION, _PATIENCE, _NETWORK_LR = 0.2, 20, 0.01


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
    validation: float | None = None,
    patience: int | None = None,
    network_lr: float | None = None,
) -> Result:
    """Estimate by gradient steps, to the optimizer's own θ. `options` are those of `estimate`."""
    module_class = (Adam, LBFGS)[find_name(optimizer, ("adam", "lbfgs"), "optimizer", OptionError)]
    if module_class is LBFGS and model.constraints.is_bounded:
        raise OptionError(
            "L-BFGS cannot keep to the model's bounds, nor to those of a free β, probability, "
            "scale or correlation. Use trainer.optimizer=adam."
        )
    trained = [name for name, weights in model.own_parameters().items() if weights.requires_grad]
    of_basis = [name for name in trained if model.declaration.basis and name.startswith("basis.")]
    if module_class is LBFGS and of_basis:
        raise OptionError(
            "The basis descends the Bellman residual and θ climbs the likelihood, so L-BFGS has no "
            "one function to search. Use trainer.optimizer=adam, or freeze the basis."
        )
    schedule = Schedule(
        positive_number(lr, "trainer.lr"),
        positive_number(_or_default(network_lr, _NETWORK_LR), "trainer.network_lr"),
        positive_integer(max_epochs, "max_epochs", OptionError),
        positive_number(tol, "trainer.tol"),
        positive_integer(_or_default(patience, _PATIENCE), "trainer.patience", OptionError),
        tuple(name for name in trained if name not in of_basis),
        tuple(of_basis),
    )
    validation = _or_default(validation, _VALIDATION if schedule.trained else 0.0)
    data = PanelDataModule(panel, batch_size, validation, options["seed"])
    if batch_size is None and module_class is Adam:
        data.batch_size = math.ceil(data.train_panel.n_units / _BATCHES)
    method = _method(model, options)
    with recorder.timed(), Progress().throughout():
        # A game's likelihood is at an equilibrium, near which EPL's start lies.
        start_by = options | {"equation": "epl"} if model.is_game else options
        start = _start(api.prepare(model, data.train_panel, keep_basis=True, **start_by))
        problem, state = start.problem, start.state
        coordinates = Coordinates.around(problem, state.theta, state.logits)
        evaluator = EpochEvaluator(problem, method, data.val_panel, recorder)
        module = module_class(_to_train(model, start), coordinates, data, schedule, evaluator)
    if recorder.state is not None:
        module.resume(recorder.state)
    if not schedule.done(module.history):
        recorder.fit(module, data, reload_dataloaders_every_n_epochs=1, limit_val_batches=0)
    return announced(_result(module, evaluator, optimizer))


def _start(job: Job) -> Run:
    """Return the job's first run, unless its search finds that another equilibrium is played."""
    first = replace(job.runs[0], history=[])
    if job.equilibrium_search is not None:
        job.finish()
    ends = zip(job.runs, job.origins, strict=False)
    return next((run for run, origin in ends if origin.from_frequencies), first)


def _or_default(value: Any, default: Any) -> Any:
    return default if value is None else value


def _method(model: Model, options: dict[str, Any]) -> Method:
    """Choose the method that solves the model in training, and measures each epoch."""
    is_game, exact = model.is_game, options["initial_state"] == "stationary_ml"
    equation = "epl" if is_game else "bellman"
    if options["equation"] not in ("auto", equation) or options["steps"] is not None:
        presets = "auto or epl_gmres" if is_game else "auto, bm_nt, bm_sa, bm_ad or nfxp"
        raise OptionError(
            f"trainer=gradient solves the {'equilibrium' if is_game else 'Bellman equation'}, "
            f"until it converges. Choose estimator={presets}, and leave estimator.steps unset."
        )
    if is_game:
        return choose_method(model, equation, q=math.inf, likelihood=exact)
    solver = "newton" if options["solver"] == "auto" else options["solver"]
    q = 2 if options["q"] == "auto" else options["q"]
    return choose_method(model, equation, solver, q, likelihood=exact)


def _to_train(model: Model, start: Run) -> Model:
    """Copy the model with networks that can be trained, which those of the start's cannot."""
    problem = start.problem
    copy = model.for_panel(problem.panel, problem.initial_state).with_parameters(start.state.theta)
    if model.is_game:
        copy.equilibrium = start.state.ccp(model).flatten(3).mT.squeeze(1)
    return copy


def _result(module: Training, evaluator: EpochEvaluator, name: str) -> Result:
    history, schedule = module.history, module.schedule
    if not history:
        raise OptionError("The settings of trainer stopped the run before its first epoch.")
    started = time.perf_counter() - evaluator.recorder.seconds
    converged = schedule.converged(history)
    run = evaluator.solved(module.best_model(), history)[0]
    # A result's tol bounds the outer step's measures, so it is the one that was really met.
    met = 10.0 ** math.ceil(math.log10(min(max(run.distance, 1e-12), 1e12)))
    method = replace(evaluator.method, tol=met) if converged else evaluator.method
    fit = replace(run.conclude(), converged=converged, method=method)
    ending, unfinished = schedule.describe(history)
    notes = [f"Trained by {name}: an iteration is an epoch, and no M-step was taken. {ending}"]
    if evaluator.validation is not None:
        held_out = history[schedule.best_epoch(history)]["val_loglik"]
        notes.append(
            f"{evaluator.validation.sample_size:,} further units were held out, and have a "
            f"log-likelihood of {held_out:,.2f}."
        )
    findings = [] if converged else [not_converged(fit, unfinished)]
    if count := outside_tensors(module.model):
        findings.append(frozen([f"{count} tensor(s) that the model uses but does not own"]))
    findings += equilibrium_findings(fit)
    result = fit_result(Evidence(fit), started, findings, notes)
    vars(result)["trained"] = schedule.trained
    return result
