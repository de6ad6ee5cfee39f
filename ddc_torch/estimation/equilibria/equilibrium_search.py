"""The search for the equilibrium that the data play.

A run stays near the equilibrium at which it begins, so a game's likelihood has a maximum for each.
Once the first runs have ended, short trial runs begin at the observed frequencies. NPL cannot rest
at every equilibrium. Where the choices still misfit, EPL, which can, has a trial too.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation import progress
from ddc_torch.estimation.equilibria.choice_fit import forecasts, misfits
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import efficient_method
from ddc_torch.estimation.multistart_job import BetterRun, Job, Origin
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.estimation.starts.base import Setting
from ddc_torch.estimation.starts.candidates import implied_logits
from ddc_torch.estimation.starts.ccp_estimates.from_probabilities import guess_from
from ddc_torch.estimation.starts.ccp_estimates.observed_play import (
    observed_play,
    partitions,
    same_partition,
)
from ddc_torch.estimation.starts.npl import near_equilibrium

_SMALL_GAME = 2048
"""With no more states × players, a trial is so cheap that it is always made."""
_LITTLE_SMOOTHING, _SMOOTHING, _MUCH_SMOOTHING = 0.5, 4.0, 32.0
"""Further observations in each state."""
_POLISHES = 3
_STRETCHES = (1.2, 1.5)
_PLATEAU = 10
"""The last steps over which an unfinished run must have kept its height."""
_SETTLED = 1e-3
"""After a step so small, a run's height hardly changes any more."""
_NPL_PATIENCE, _EPL_PATIENCE = 100, 30
"""The steps within which a trial must have settled."""
_SAME_PLAY = 0.01
"""A trial whose probabilities have come so near the estimate's has found nothing new."""
_OTHER_PLAY = 0.03
"""Fits whose forecasts differ by more, in the root mean square, are in different equilibria."""
_HIGHER = 0.01
CLEARLY_HIGHER = 10.0
"""In log-likelihood. Chance does not put a consistent estimate so far below another."""


@dataclass(frozen=True)
class Trial:
    """A run that converged, and how to repeat it."""

    guess: Guess
    method: Method
    fit: Fit


@torch.no_grad()
def search_equilibria(setting: Setting, seed: int, may_switch: bool, job: Job) -> None:
    """Compare a stopped job's best fit with trial runs, and add the one that ends higher.

    `may_switch` says that the equation was left open, so that EPL may give the estimate.
    """
    try:
        best = job.conclude()
    except DDCError:
        return  # No run has a likelihood, which the conclusion will report.
    if setting.model.n_states * setting.model.n_players > _SMALL_GAME and not in_doubt(best):
        job.notes.append("the choices fit within chance, so no other equilibrium was tried")
        return
    trials = Trials(setting, seed, best)
    trials.search()
    winner = trials.beyond_npl if trials.beyond_npl and may_switch else trials.higher
    job.better_runs = trials.better_runs(winner.fit if winner else best)
    outcome = "a higher likelihood" if winner or job.better_runs else "no higher likelihood"
    job.notes.append(f"a further start at the observed frequencies found {outcome}")
    if winner:
        # It runs again from its beginning, so that the job can report and save each step.
        run = Run.from_guess(setting.problem, winner.method, winner.guess)
        job.add(run, Origin(from_frequencies=True))


@dataclass
class Trials:
    """Runs from the observed frequencies, to compare with the `estimate`, and the best of them."""

    setting: Setting
    seed: int
    estimate: Fit
    higher: Trial | None = None
    """The best by the estimate's own method, if that is above the estimate."""
    beyond_npl: Trial | None = None
    """EPL's, if that is far higher yet."""
    unfinished: Fit | None = None
    """The end of a run that stayed far above the estimate without converging."""

    def search(self) -> None:
        """Try the estimate's own method, and then, while the choices misfit, EPL."""
        progress.report("starting again from the observed frequencies")
        problem, method = self.setting.problem, self.setting.method
        guesses = list(self._guesses(self._type_weights(), _SMOOTHING))
        self.higher = self._polished(self._best_from(guesses, method, self.estimate))
        leader = self.higher.fit if self.higher else self.estimate
        if not in_doubt(leader):
            return
        efficient = None
        with suppress(DDCError, torch.linalg.LinAlgError):
            epl = efficient_method(problem.model, method)
            if epl is not method:
                efficient = self._best_from(guesses, epl, leader)
            if efficient is None or in_doubt(efficient.fit):
                # From rough frequencies Newton's method may wander, and NPL's first steps do not.
                nearer = [near_equilibrium(problem, guess) for guess in guesses]
                rival = efficient.fit if efficient else leader
                efficient = self._best_from(nearer, epl, rival) or efficient
        efficient = self._polished(efficient)
        if method.equation.sets_beliefs:
            self.higher = efficient or self.higher
        elif efficient and _play_differs(efficient.fit, leader):
            if followed := self._best_from([efficient.fit.state.guess()], method, leader):
                self.higher, leader = followed, followed.fit
            self.beyond_npl = efficient if clearly_better(efficient.fit, leader) else None

    def better_runs(self, fit: Fit) -> list[BetterRun]:
        """Return the first of the search's ends that clearly beats the user's fit."""
        ends: dict[Any, Fit | None] = {
            "epl": self.beyond_npl.fit if self.beyond_npl else None,
            "same_method": self.higher.fit if self.higher else None,
            "unconverged": self.unfinished,
        }
        for way, better in ends.items():
            if better and clearly_better(better, fit):
                return [BetterRun(loglik=better.loglik, against=fit.loglik, reached_by=way)]
        return []

    def sorted_anew(self) -> Trial | None:
        """Try the estimate's own method, from types that are told apart by their play alone."""
        sortings = partitions(self.setting, np.random.default_rng(self.seed))
        guesses = list(self._guesses(islice(sortings, 1), _SMOOTHING))
        return self._best_from(guesses, self.setting.method, self.estimate)

    def _best_from(self, guesses: list[Guess], method: Method, rival: Fit) -> Trial | None:
        """Return the highest of the runs from these guesses, if that is above the `rival`."""
        highest = None
        for guess in guesses:
            with suppress(DDCError, torch.linalg.LinAlgError):
                highest = self._above(guess, method, highest.fit if highest else rival) or highest
        return highest

    def _type_weights(self) -> Iterator[Tensor]:
        estimated = self.estimate.mixture.posterior
        if len(estimated) == 1:
            yield estimated
            return
        sortings = list(partitions(self.setting, np.random.default_rng(self.seed)))
        yield from sortings
        known = any(same_partition(estimated, weights) for weights in sortings)
        if not known and not has_twins(self.estimate):
            yield estimated

    def _polished(self, trial: Trial | None) -> Trial | None:
        """Return the trial, or the best that further starts around it reach.

        A game with several equilibria often has many, which differ only in who leads in a few
        states. The noise in those states' frequencies decides between them.
        """
        if trial is None:
            return None
        for _ in range(_POLISHES):
            weights = trial.fit.mixture.posterior
            guesses = [*self._guesses([weights], _LITTLE_SMOOTHING, around=trial.fit)]
            for smoothing in (_LITTLE_SMOOTHING, _MUCH_SMOOTHING):
                guesses += self._guesses([weights], smoothing)
            if guesses and in_doubt(trial.fit):
                guesses += self._stretched(guesses[0])
            if (higher := self._best_from(guesses, trial.method, trial.fit)) is None:
                break
            trial = higher
        return trial

    def _stretched(self, guess: Guess) -> list[Guess]:
        """Scale θ up: noisy frequencies draw it towards 0, where their equilibrium may be gone."""
        model = self.setting.model
        if not model.has_linear_values or model.outcome_names:
            return []
        thetas = (model.constraints.apply(factor * guess.theta) for factor in _STRETCHES)
        return [Guess(theta, guess.logits, guess.normalised) for theta in thetas]

    def _guesses(
        self, partitions: Iterable[Tensor], smoothing: float, around: Fit | None = None
    ) -> Iterator[Guess]:
        """Yield frequencies, smoothed towards a fit that they are `around`, or the pooled one."""
        setting, sample = self.setting, self.setting.sample
        for weights in partitions:
            with suppress(DDCError, torch.linalg.LinAlgError):
                if sample.hidden is not None:
                    yield self._with_hidden_paths(weights, smoothing, around or self.estimate)
                    continue
                cells = sample.choices.of_units(sample.units.weighted(weights))
                prior = (setting.pooled.beliefs if around is None else around.state).normalised
                yield guess_from(setting, observed_play(setting, cells, prior, smoothing), weights)

    def _with_hidden_paths(self, weights: Tensor, smoothing: float, fit: Fit) -> Guess:
        """Guess from a fit's hidden paths, as only a fit says which hidden value a row had."""
        setting, mass = self.setting, self.setting.sample.units.weighted(weights)
        (cells,) = fit.mixture.term_weights([fit.mixture.choices], mass)
        normalised = observed_play(setting, cells, fit.state.normalised, smoothing)
        guess = Guess(fit.state.theta, implied_logits(setting, weights), normalised)
        return near_equilibrium(setting.problem, guess)

    def _above(self, guess: Guess, method: Method, rival: Fit) -> Trial | None:
        """Run a trial, but give it up at the rival's equilibrium, or once it settles below it."""
        run, settled = Run.from_guess(self.setting.problem, method, guess), False
        patience = _EPL_PATIENCE if method.equation.sets_beliefs else _NPL_PATIENCE
        while not run.done and (settled or len(run.history) < patience):
            run.advance()
            if _arrived(run, rival):
                return None
            if not settled and run.distance < _SETTLED:
                settled = True
                if _height(run.conclude()) < _height(rival) - 1:
                    return None
        end = run.conclude()
        if not _height(end) > _height(rival) + _HIGHER:
            return None
        if not end.converged and clearly_better(end, rival):
            self._note_unfinished(end, rival)
        return Trial(guess, method, end) if end.converged else None

    def _note_unfinished(self, fit: Fit, rival: Fit) -> None:
        """Keep an unconverged fit, but only if its likelihood has lasted: it is no equilibrium."""
        heights = [row["loglik"] for row in fit.history[-_PLATEAU:]]
        if len(heights) < _PLATEAU or not np.ptp(heights) < 0.1 * (_height(fit) - _height(rival)):
            return
        if self.unfinished is None or _height(fit) > _height(self.unfinished):
            self.unfinished = fit


def in_doubt(fit: Fit) -> bool:
    """Whether anything about a game's fit suggests that another equilibrium fits better."""
    return not fit.converged or has_twins(fit) or misfits(fit.problem.model, fit.mixture)


def has_twins(fit: Fit) -> bool:
    """Whether two types play alike, as they do if one θ has put both in one equilibrium."""
    pairs = combinations(fit.mixture.log_ccp.exp(), 2)
    return any(float((first - second).abs().max()) < _OTHER_PLAY for first, second in pairs)


def _arrived(run: Run, rival: Fit) -> bool:
    """Whether each of the run's types plays as one of a converged rival's, where there are data."""
    model, sites = run.problem.model, run.problem.sample.sites
    ours, theirs = (sites.pick(state.ccp(model)).flatten(1) for state in (run.state, rival.state))
    nearest = (ours[:, None] - theirs).abs().amax(2).amin(1)
    return rival.converged and float(nearest.max()) < _SAME_PLAY


def _play_differs(first: Fit, second: Fit) -> bool:
    n_players = first.problem.model.n_players
    gaps = forecasts(first.mixture, n_players) - forecasts(second.mixture, n_players)
    return math.sqrt(np.square(gaps).mean()) > _OTHER_PLAY


def clearly_better(first: Fit, second: Fit) -> bool:
    """Whether the first fit has other play, and a likelihood that chance cannot explain."""
    higher = first.mixture.loglik > _height(second) + CLEARLY_HIGHER
    return higher and _play_differs(first, second)


def _height(fit: Fit) -> float:
    unsound = math.isnan(fit.mixture.loglik) or fit.mixture.collapsed
    return -math.inf if unsound else fit.mixture.loglik
