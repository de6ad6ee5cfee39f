"""The likelihood's term for the observed moves of continuous variables whose VAR is estimated.

    log f(x′ | x, a) = −|sigma⁻¹ (x′ − rho·x − intercept − shift[a])|² / 2 − log |sigma| − constant

That is linear in the products of (x′, x, 1, a), so only their few coefficients are differentiated.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.direct import Density, Source
from ddc_torch.parts.continuous.laws import VAR, Choices
from ddc_torch.parts.parameters.table_derivatives import Automatic
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.support.device_transfers import check_or_defer, sent


def continuous_sources(model: LikelihoodModel, panel: Observations) -> Iterator[Source]:
    """Yield a source for each estimated VAR. A gap in time is not a move."""
    for law in () if model.cloud is None else model.cloud.laws:
        if isinstance(law, VAR) and law.table.reads and len(rows := np.flatnonzero(follows(panel))):
            yield ContinuousMoves(model, panel, law, rows)


class ContinuousMoves(Source):
    """The source for one VAR. Its items are the moves, which arrive in the rows `arrivals`."""

    is_probability = False

    def __init__(
        self, model: LikelihoodModel, panel: Observations, law: VAR, arrivals: np.ndarray
    ) -> None:
        super().__init__(panel, arrivals - 1, np.arange(len(arrivals)), model.origin.device)
        self.motion, self.columns = law, [model.names.index(name) for name in law.table.reads]
        values = torch.stack([panel.exact[name] for name in law.names], 1)
        # Far from zero, the products would cancel each other's digits.
        self._centre = values.mean(0)
        regressors = law.regressors(Choices(model.actions, panel.action[self.rows].T))
        data = torch.cat(
            [values[self.rows + 1] - self._centre, values[self.rows] - self._centre, regressors], 1
        )
        self._pairs = left, right = [*map(torch.from_numpy, np.tril_indices(data.shape[1]))]
        products = data[:, left] * data[:, right] * torch.where(left == right, 1.0, 2.0)
        self.products = sent(products.T.contiguous(), model.origin.device)

    def density(self, theta: Tensor) -> Density:
        return _NormalDensity(self, theta)

    def coefficients(self, parameters: Tensor) -> Tensor:
        """Return the coefficient of each product in the log density, (batch, products)."""
        rho, sigma, vectors = self.motion.parts(self.motion.table(parameters))
        identity = torch.from_numpy(np.eye(count := len(self._centre))).expand_as(rho)
        intercept = vectors[:, :1] + (rho @ self._centre - self._centre)[:, None]
        residual = torch.cat([identity, -rho, -intercept.mT, -vectors[:, 1:].mT], 2)
        standard = torch.linalg.inv_ex(sigma).inverse @ residual
        level = -torch.linalg.slogdet(sigma).logabsdet - count * math.log(2 * math.pi) / 2
        left, right = self._pairs
        is_constant = (left == 2 * count) & (right == left)
        return (standard.mT @ standard)[:, left, right] / -2 + level[:, None] * is_constant

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        if not check_or_defer(log.isfinite()):
            raise UndefinedUtility(
                f"The moves of {list(self.motion.names)} have no density, as sigma is singular. "
                "To estimate a law, give each of its variables a shock. Declare those that move "
                "for certain in a Continuous of their own, with known coefficients."
            )


class _NormalDensity(Density):
    def __init__(self, source: ContinuousMoves, theta: Tensor) -> None:
        self._source, self._parameters = source, theta.cpu()[:, source.columns]
        self.log = source.coefficients(self._parameters).to(theta.device) @ source.products

    def slopes(self) -> Tensor:
        return self._derivatives.slopes().to(self.log.device) @ self._source.products

    def information(self, counts: Tensor) -> Tensor:
        totals = counts @ self._source.products.T
        return -self._derivatives.hessian(totals.cpu()).to(counts.device)

    @cached_property
    def _derivatives(self) -> Automatic:
        return Automatic(self._source.coefficients, self._parameters.detach())
