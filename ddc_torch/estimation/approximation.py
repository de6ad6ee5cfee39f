"""What a result says of its basis for continuous variables, and of its points of integration."""

import math
from dataclasses import dataclass

SETTLED = 0.1
"""An estimate has settled if a richer basis moves it by less than so many standard errors."""
ROUGH_LOGLIK = 5.0
"""About what the AIC charges for a type. A smaller uncertainty is only shown in the summary."""


@dataclass(frozen=True)
class Integration:
    """The points of integration over normal shocks, and how far twice as many move the estimate."""

    n_points: int
    """The estimate's number of points."""
    change: float
    """The largest move of a parameter, in its standard errors. It is NaN if none was measured."""
    parameter: str
    """The parameter that moves most."""
    loglik_change: float
    """How far the log-likelihood moves, at weights of mean 1."""

    @property
    def settled(self) -> bool:
        """Whether the estimate moves by less than a tenth of a standard error."""
        return self.change < SETTLED

    def __str__(self) -> str:
        points = f"{self.n_points:,} points of integration"
        if math.isnan(self.change):
            return f"{points}; their error could not be measured"
        return (
            f"{points}; with twice as many the estimate moves by "
            f"{_move(self.change, self.parameter)}, and the log-likelihood by "
            + (f"{self.loglik_change:.2f}" if self.loglik_change >= 0.01 else "under 0.01")
        )


@dataclass(frozen=True)
class Approximation:
    """The basis of the value function, and how far the estimate moves with another."""

    basis: str
    """The estimate's basis, in words."""
    degree: int
    """The highest degree of its polynomials."""
    n_functions: int
    """The number of its functions."""
    n_points: int
    """The number of scattered points on which they are fitted."""
    change: float
    """The largest move of a parameter, in its standard errors. It is NaN if none was measured."""
    parameter: str
    """The parameter that moves most."""
    compared_with: str
    """The other basis, in words. It is a richer one, unless none can be afforded."""
    is_last_step: bool = False
    """Whether the other basis is the poorer one, from which the estimate was enriched."""
    loglik_change: float = math.nan
    """How far the log-likelihood moves with another basis, at weights of mean 1."""
    is_likeliest: bool = False
    """Whether it has the highest likelihood of the bases tried, in three variables or more.

    There a density is fitted noisily, and noise lowers a likelihood, so the others are at fault.
    """
    integration: Integration | None = None
    """The same for the points of integration, if the model also has normal shocks."""

    @property
    def settled(self) -> bool:
        """Whether the estimate moves by less than a tenth of a standard error."""
        return self.change < SETTLED and (self.integration is None or self.integration.settled)

    def __str__(self) -> str:
        basis = f"{self.basis}, on {self.n_points:,} points"
        if math.isnan(self.change):
            return f"{basis}; its error could not be measured"
        move = _move(self.change, self.parameter)
        how = "moved by {} from" if self.is_last_step else "moves by {} with"
        words = f"{basis}; the estimate {how.format(move)} {self.compared_with}"
        uncertain = f"; the log-likelihood is uncertain by about {self.loglik_change:.1f}"
        return words + uncertain * (self.loglik_change >= 0.1)


def _move(change: float, parameter: str) -> str:
    if change < 0.001:
        return "under 0.001 standard errors"
    return f"{change:.2g} standard errors (in {parameter})"
