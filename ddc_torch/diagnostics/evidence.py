"""What each check of a fit is given to examine."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from ddc_torch.data.validation.wages import wage_findings
from ddc_torch.estimation.approximation import Approximation, Integration
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.stationarity import FirstStateTest, first_state_test
from ddc_torch.models import Model
from ddc_torch.support.finding import Finding


@dataclass(frozen=True)
class Evidence:
    """A finished fit, with the search that led to it."""

    fit: Fit
    job: Job | None = None
    """None after another estimator, such as the gradient trainer, which reports on its own run."""
    covariances: dict[str, Tensor] = field(default_factory=dict)
    """Those that a check has computed, by kind, so that the summary need not do so again."""
    approximation: Approximation | Integration | None = None
    """How accurate the basis of any continuous variables is, and any integral over the shocks."""
    before_enriching: Fit | None = None
    """The job's own fit, if `fit` has gone on from it to a richer basis or to more points."""

    @property
    def searched(self) -> Fit:
        """The fit that compares with the other runs of the job."""
        return self.before_enriching or self.fit

    @property
    def model(self) -> Model:
        """The model that was fitted. The estimate is `fit.state.theta`, not the θ held here."""
        return self.fit.problem.model

    @property
    def has_likelihood(self) -> bool:
        """Whether the log-likelihood is finite, which it is not after a run that broke down."""
        return math.isfinite(self.fit.mixture.loglik)

    @cached_property
    def type_sizes(self) -> list[float]:
        """The expected number of the panel's units in each type."""
        return self.fit.mixture.posterior.sum(1).tolist()

    @property
    def occupied_types(self) -> list[int]:
        """The types, counted from 0, that hold at least half a unit. A sole type always counts."""
        sizes = self.type_sizes
        return [m for m, size in enumerate(sizes) if not size < 0.5 or len(sizes) == 1]

    @cached_property
    def wage_faults(self) -> list[Finding]:
        """What is wrong with the columns of wages. Advice on the shocks gives way to it."""
        return [*wage_findings(self.fit.problem.panel, self.model)]

    @cached_property
    def first_state_test(self) -> FirstStateTest | None:
        """The test of the initial conditions. It is costly, so the result keeps it too."""
        return first_state_test(self.fit)
