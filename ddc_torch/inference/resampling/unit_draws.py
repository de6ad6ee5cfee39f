"""The bootstrap's draws: units drawn with replacement, and the estimate on them.

A unit that is drawn twice has twice the weight, so draws share one problem and make a batch. Only a
draw that needs its own model, its own start or its own hidden paths gets a panel of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.frequencies import recounted
from ddc_torch.data.panel import Panel
from ddc_torch.errors import DDCError, IdentificationError, OptionError, attempts
from ddc_torch.estimation import start_search as search
from ddc_torch.estimation.batched_runs import Refits
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.information import solved
from ddc_torch.inference.maximum import warm_guess
from ddc_torch.inference.resampling import replicates
from ddc_torch.inference.resampling.label_matching import (
    hidden_paths,
    match_restricted,
    match_values,
)
from ddc_torch.likelihood.shares import share_name, sources
from ddc_torch.models import Model
from ddc_torch.models.formula_probes import same_shocks
from ddc_torch.models.frozen_parameters import frozen_copy

Outcome = tuple[Tensor, Tensor, Tensor]
"""A draw's θ, shares and type logits."""


def resampled(
    result: Estimate, seed: int, transitions: Callable[[Panel], Model] | None
) -> replicates.Replicates[Outcome]:
    """Return the bootstrap's numbered draws around this estimate."""
    model, guess = result._model, None
    # A K-step estimate depends on its start, so each draw must find its own.
    if result.method.steps is None:
        guess = warm_guess(result, solved(result, 1e-12).beliefs.normalised)
    paths = (
        hidden_paths(result.fit.mixture)
        if model.space.hidden and result.fit.problem.sample.hidden
        else None
    )
    labels = (result.posterior, paths, result.undetermined)
    around = _Around(model, result.panel, result.method, result.initial_state, *labels)
    if guess is None or transitions is not None or paths is not None:
        alone = partial(around.on_own_panel, guess, transitions)
        return replicates.Replicates(partial(attempts, alone), seed)
    problem = Problem(model, result.panel, result.initial_state)
    problem = problem if problem.needs_long_run else problem.as_conditional()
    refits = Refits(problem, result.method, guess)
    return replicates.Replicates(partial(around.by_weights, refits), seed, refits.size)


@dataclass(frozen=True)
class _Around:
    """What a draw needs of the estimate that it is drawn around."""

    model: Model
    panel: Panel
    method: Method
    initial_state: str
    posterior: Tensor
    paths: Tensor | None
    undetermined: Tensor

    def by_weights(
        self, refits: Refits, rngs: list[np.random.Generator]
    ) -> list[Outcome | DDCError]:
        """Make a batch of draws, each of which weights the units by how often they were drawn."""
        panel = self.panel
        times = np.stack([_times_drawn(panel, rng) for rng in rngs])
        weights = times if panel.weight is None else times * panel.weight.numpy()
        weights = weights / weights.mean(1, keepdims=True) * (panel.sample_size / panel.n_units)
        weights = torch.from_numpy(weights)
        fits = refits(weights.to(self.posterior.device))
        return attempts(self._of_weights, fits, list(times))

    def _of_weights(self, fit: Fit | DDCError, times: np.ndarray) -> Outcome:
        if isinstance(fit, DDCError):
            raise fit
        if len(replicates.finished(fit).state.theta) == 1:
            return self._outcome(fit, slice(None))
        roots = self.posterior.new_tensor(np.sqrt(times))
        return self._outcome(fit, self._order(fit, self.posterior.T, roots))

    def _order(self, fit: Fit, before: Tensor, roots: Tensor | float) -> Tensor:
        """Match the types by the units that they hold, which is free of the parameters' scales."""
        now, rules = fit.mixture.posterior, self.model.constraints
        return match_restricted(now * roots, before * roots, fit.state.theta, rules)

    def on_own_panel(
        self,
        guess: Guess | None,
        transitions: Callable[[Panel], Model] | None,
        rng: np.random.Generator,
    ) -> Outcome:
        panel, (drawn, units) = self.panel, _drawn_panel(self.panel, rng)
        model = self.model if transitions is None else _alike(transitions(drawn), self.model)
        problem = Problem(model, drawn, self.initial_state)
        if guess is None:
            job = search.plan(problem, self.method, seed=int(rng.integers(2**31)))
            fit = replicates.finished(job.finish())
        else:
            fit = replicates.refit(problem, self.method, guess)
        before = self.posterior[units.to(self.posterior.device)].T
        roots = 1.0 if drawn.frequency is None else drawn.frequency.to(before).sqrt()
        order = self._order(fit, before, roots)
        if (paths := self.paths) is not None:
            sizes = panel.unit.bincount()[units]
            shifts = (panel.first_rows[units] - drawn.first_rows).repeat_interleave(sizes)
            rows = torch.arange(drawn.n_rows, device="cpu") + shifts
            fit = match_values(fit, paths[order.argsort()][..., rows.to(paths.device)])
        return self._outcome(fit, order)

    def _outcome(self, fit: Fit, order: Tensor | slice) -> Outcome:
        lost = (fit.flat[order] & ~self.undetermined).any(0).tolist() if fit.flat.any() else []
        if any(lost):
            names = (*self.model.names, share_name(self.model.names), *self.model.type_covariates)
            listed = ", ".join(repr(name) for name, bad in zip(names, lost, strict=True) if bad)
            raise IdentificationError(f"The drawn units do not determine {listed}.")
        return fit.state.theta[order], fit.mixture.pi[order], fit.state.logits[order]


def _picks(panel: Panel, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(panel.n_clusters, size=panel.n_clusters)


def _times_drawn(panel: Panel, rng: np.random.Generator) -> np.ndarray:
    """Draw how many copies of each listed unit a bootstrap sample has."""
    if panel.cluster is None and panel.frequency is not None:
        return rng.multinomial(panel.sample_size, panel.frequency.numpy() / panel.sample_size)
    times = np.bincount(_picks(panel, rng), minlength=panel.n_clusters)
    times = times if panel.cluster is None else times[panel.cluster.numpy()]
    return times if panel.frequency is None else times * panel.frequency.numpy()


def _drawn_panel(panel: Panel, rng: np.random.Generator) -> tuple[Panel, Tensor]:
    """Draw a panel, and return it with the positions of its units in `panel`."""
    if panel.cluster is None and panel.frequency is not None:
        times = _times_drawn(panel, rng)
        return recounted(panel, times), torch.from_numpy(np.flatnonzero(times))
    picks = torch.from_numpy(_picks(panel, rng))
    units, clusters = picks, None
    if panel.cluster is not None:
        sizes = panel.cluster.bincount()
        members = panel.cluster.argsort(stable=True).split(sizes.tolist())
        units = torch.cat([members[k] for k in picks.tolist()])
        clusters = torch.repeat_interleave(sizes[picks])
    # A unit that is drawn twice needs two ids, for whatever reads the panel as a frame.
    ids = pd.RangeIndex(len(units), name="unit")
    return replace(panel.select(units), unit_ids=ids, cluster=clusters), units


def _alike(rebuilt: Model, model: Model) -> Model:
    """Refuse a model that differs in more than its transitions."""
    if not isinstance(rebuilt, Model):
        raise OptionError(f"transitions returned {type(rebuilt).__name__}. Return the model.")
    new, old = rebuilt.type_covariates, model.type_covariates
    if new != old and sources(new) == sources(old):
        rebuilt = rebuilt.with_type_covariates(model.type_covariates)
    rebuilt = replicates.on_points_of(model, frozen_copy(rebuilt))
    for part in ("names", "n_types", "n_states", "known_beta", "constraints", "type_covariates"):
        if getattr(rebuilt, part) != getattr(model, part):
            raise OptionError(
                f"transitions returned a model whose {part.removeprefix('known_')} is "
                f"{getattr(rebuilt, part)}, not {getattr(model, part)}. Change only the "
                "transitions, with model.with_states."
            )
    if not same_shocks(model, rebuilt):
        raise OptionError("transitions returned a model with other shocks. Pass it model.shocks.")
    # A grid that was estimated again moves the utility with it.
    same_grid = rebuilt.space.signature == model.space.signature
    if same_grid and not replicates.same_utility(model, rebuilt):
        raise OptionError(
            "transitions returned a model with another utility. Change only the transitions, "
            "with model.with_states."
        )
    return rebuilt.to(model.origin.device)
