"""The search for the equilibrium that the data play.

A run stays near the equilibrium at which it begins, so a game's likelihood has a maximum for each.
Once the first runs have ended, short trial runs begin at the observed frequencies. NPL cannot rest
at every equilibrium. Where the choices still misfit, EPL, which can, has a trial too.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation import progress
from ddc_torch.estimation.choice_fit import forecasts, misfits
from ddc_torch.estimation.iterate import Guess, first_iterate
from ddc_torch.estimation.job import Findings
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import efficient_method
from ddc_torch.estimation.run import Fit, Run
from ddc_torch.estimation.starts.base import Setting
from ddc_torch.estimation.starts.candidates import share_logits
from ddc_torch.estimation.starts.from_probabilities import guess_from
from ddc_torch.estimation.starts.npl import near_equilibrium
from ddc_torch.estimation.starts.observed_play import (
    choice_counts,
    observed_play,
    partitions,
    same_partition,
)

OTHER_EQUILIBRIUM = "The data are in another equilibrium than this estimate"

_SMALL_GAME = 2048
"""With no more states × players, a trial is so cheap that it is always made."""
_LITTLE_SMOOTHING, _SMOOTHING, _MUCH_SMOOTHING = 0.5, 4.0, 32.0
_POLISHES = 3
_SETTLED = 1e-3
_NPL_PATIENCE, _EPL_PATIENCE = 100, 30
"""The steps within which a trial must have settled."""
_SAME_PLAY = 0.01
"""A trial whose probabilities have come so near the estimate's has found nothing new."""
_OTHER_PLAY = 0.03
"""Fits whose forecasts differ by more, in the root mean square, are in different equilibria."""
_HIGHER = 0.01
_CLEARLY_HIGHER = 10.0
"""In log-likelihood. Chance does not put a consistent estimate so far below another."""


@dataclass(frozen=True)
class Trial:
    """A run that converged, and how to repeat it."""

    guess: Guess
    method: Method
    fit: Fit

    def repeated(self) -> Run:
        """From its beginning, so that a job can report and save each step."""
        problem = self.fit.problem
        return Run(problem, self.method, first_iterate(problem, self.method, self.guess))


@dataclass
class EquilibriumSearch:
    """Called with the best fit of the first runs, it returns the runs that end higher."""

    setting: Setting
    seed: int
    may_switch: bool = False
    """Whether the equation was left open, so that EPL may give the estimate."""

    @torch.no_grad()
    def __call__(self, best: Fit) -> Findings:
        model = self.setting.model
        if model.n_states * model.n_players > _SMALL_GAME and not in_doubt(best):
            note = "the choices fit within chance, so no other equilibrium was tried"
            return Findings(notes=(note,))
        higher, beyond_npl = Trials(self.setting, self.seed, best).search()
        warnings: tuple[str, ...] = ()
        if beyond_npl and not self.may_switch:
            remedy = 'NPL moves away from that equilibrium. Use equation="epl".'
            warnings = (_warning(higher.fit if higher else best, beyond_npl.fit, remedy),)
        kept = beyond_npl if beyond_npl and self.may_switch else higher
        outcome = "a higher likelihood" if kept or warnings else "no higher likelihood"
        note = f"a further start at the observed frequencies found {outcome}"
        return Findings((kept.repeated(),) if kept else (), (note,), warnings)


@dataclass
class Trials:
    """Runs from the observed frequencies, to compare with the `estimate`."""

    setting: Setting
    seed: int
    estimate: Fit

    def search(self) -> tuple[Trial | None, Trial | None]:
        """The setting's own method's, if one ends higher; and EPL's, if it ends far higher yet."""
        progress.report("starting again from the observed frequencies")
        problem, method = self.setting.problem, self.setting.method
        guesses = list(self._guesses(self._type_weights(), _SMOOTHING))
        higher = self._polished(self._best_from(guesses, method, self.estimate))
        leader = higher.fit if higher else self.estimate
        if not in_doubt(leader):
            return higher, None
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
            return efficient or higher, None
        if efficient is None or not _play_differs(efficient.fit, leader):
            return higher, None
        higher = self._best_from([_as_guess(efficient.fit)], method, leader) or higher
        leader = higher.fit if higher else leader
        return higher, efficient if _clearly_better(efficient.fit, leader) else None

    def _best_from(self, guesses: list[Guess], method: Method, rival: Fit) -> Trial | None:
        """The highest of the runs from these guesses, if that is above the `rival`."""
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
        sorted_anew = list(partitions(self.setting, np.random.default_rng(self.seed)))
        yield from sorted_anew
        known = any(same_partition(estimated, weights) for weights in sorted_anew)
        if not known and not _has_twins(self.estimate):
            yield estimated

    def _polished(self, trial: Trial | None) -> Trial | None:
        """The trial, or the best that further starts around it reach.

        A game with several equilibria often has many, which differ only in who leads in a few
        states. The noise in those states' frequencies decides between them.
        """
        for _ in range(_POLISHES if trial else 0):
            assert trial is not None
            weights = trial.fit.mixture.posterior
            guesses = [*self._guesses([weights], _LITTLE_SMOOTHING, around=trial.fit)]
            for smoothing in (_LITTLE_SMOOTHING, _MUCH_SMOOTHING):
                guesses += self._guesses([weights], smoothing)
            if (higher := self._best_from(guesses, trial.method, trial.fit)) is None:
                break
            trial = higher
        return trial

    def _guesses(
        self, partitions: Iterable[Tensor], smoothing: float, around: Fit | None = None
    ) -> Iterator[Guess]:
        """The frequencies lean towards a fit that they are `around`, or else the pooled logit."""
        setting, sample = self.setting, self.setting.problem.sample
        for weights in partitions:
            with suppress(DDCError, torch.linalg.LinAlgError):
                if sample.nodes is not None:
                    yield self._with_hidden_paths(weights, smoothing, around or self.estimate)
                    continue
                counts = choice_counts(setting, sample.counts.adjoint(sample.weighted(weights)))
                prior = (setting.pooled.beliefs if around is None else around.state).log_ccp
                yield guess_from(setting, observed_play(setting, counts, prior, smoothing), weights)

    def _with_hidden_paths(self, weights: Tensor, smoothing: float, fit: Fit) -> Guess:
        """Only a fit says which hidden value a row had, and what that value does."""
        setting, sample = self.setting, self.setting.problem.sample
        mass = sample.weighted(weights)
        counts = choice_counts(setting, sample.by_cell(fit.mixture.shared_out(mass)[0]))
        log_ccp = observed_play(setting, counts, fit.state.log_ccp, smoothing)
        sizes = mass.sum(1).clamp_min(1e-3)
        logits = share_logits(setting, sizes / sizes.sum())
        return near_equilibrium(setting.problem, Guess(fit.state.theta, logits, log_ccp))

    def _above(self, guess: Guess, method: Method, rival: Fit) -> Trial | None:
        """A run is given up at the rival's own equilibrium, or once it has settled below it."""
        problem, settled = self.setting.problem, False
        run = Run(problem, method, first_iterate(problem, method, guess))
        patience = _EPL_PATIENCE if method.equation.sets_beliefs else _NPL_PATIENCE
        while not run.done:
            run.advance()
            if _arrived(run, rival) or (not settled and len(run.history) > patience):
                return None
            if not settled and run.distance < _SETTLED:
                settled = True
                if _height(run.conclude()) < _height(rival) - 1:
                    return None
        end = run.conclude()
        higher = end.converged and _height(end) > _height(rival) + _HIGHER
        return Trial(guess, method, end) if higher else None


@torch.no_grad()
def other_equilibrium(setting: Setting, fit: Fit) -> list[str]:
    """The warning for a fit that was not searched, if the search is seen to cure its misfit."""
    if fit.problem.model.n_players == 1 or not fit.converged or fit.method.steps is not None:
        return []
    if not in_doubt(fit):
        return []
    higher, beyond_npl = Trials(setting, 0, fit).search()
    if (better := beyond_npl or higher) is None or not _clearly_better(better.fit, fit):
        return []
    equation = ' and equation="epl"' if beyond_npl else ""
    return [_warning(fit, better.fit, f'Use init="auto"{equation}, without n_starts=1.')]


def in_doubt(fit: Fit) -> bool:
    """Whether anything about a game's fit suggests that another equilibrium fits better."""
    if not fit.converged:
        return True
    return _has_twins(fit) or misfits(fit.problem.model, fit.mixture)


def _has_twins(fit: Fit) -> bool:
    """Whether two types play alike, as they do if one θ has put both in one equilibrium."""
    pairs = combinations(fit.mixture.log_ccp.exp(), 2)
    return any(float((first - second).abs().max()) < _OTHER_PLAY for first, second in pairs)


def _arrived(run: Run, rival: Fit) -> bool:
    """Whether each of the run's types plays as one of a converged rival's, where there are data."""
    seen = run.problem.sample.states
    ours, theirs = (
        s.log_ccp.flatten(3)[..., seen].exp().flatten(1) for s in (run.state, rival.state)
    )
    nearest = (ours[:, None] - theirs).abs().amax(2).amin(1)
    return rival.converged and float(nearest.max()) < _SAME_PLAY


def _play_differs(first: Fit, second: Fit) -> bool:
    n_players = first.problem.model.n_players
    gaps = forecasts(first.mixture, n_players) - forecasts(second.mixture, n_players)
    return math.sqrt(np.square(gaps).mean()) > _OTHER_PLAY


def _clearly_better(first: Fit, second: Fit) -> bool:
    higher = first.mixture.loglik > _height(second) + _CLEARLY_HIGHER
    return higher and _play_differs(first, second)


def _height(fit: Fit) -> float:
    unsound = math.isnan(fit.mixture.loglik) or fit.mixture.collapsed
    return -math.inf if unsound else fit.mixture.loglik


def _as_guess(fit: Fit) -> Guess:
    return Guess(fit.state.theta, fit.state.logits, fit.state.log_ccp)


def _warning(fit: Fit, better: Fit, remedy: str) -> str:
    return (
        f"{OTHER_EQUILIBRIUM}: a run from the observed frequencies reaches a log-likelihood of "
        f"{better.loglik:,.1f}, against {fit.loglik:,.1f} here. {remedy}"
    )
