"""The error in the conditional moments of the discretised VAR(1), as the manual states it.

python experiments/demand_var.py
"""

import numpy as np
import torch

import ddc_torch as ddc


def errors(n_brands: int, n_grid: int) -> tuple[float, float, float]:
    """The worst error in a mean, and the mean and the worst error in a covariance.

    They are in units of the shocks' standard deviations. The mean is over entries and states.
    """
    identity = np.eye(n_brands)
    slopes = 0.5 * identity + 0.1 * np.eye(n_brands, k=1) - 0.05 * np.eye(n_brands, k=-1)
    shocks = 0.7 * identity + 0.3
    process = {"mean": np.zeros(n_brands), "persistence": slopes, "shock_covariance": shocks}
    model = ddc.models.BrandChoice([str(j) for j in range(n_brands)], process, n_grid=n_grid)
    prices = model.grid_prices()

    def expect(values: torch.Tensor) -> torch.Tensor:
        return model.dynamics.operator(values.repeat(1, n_brands))[:, : prices.shape[1]]

    mean = expect(prices)
    covariance = torch.stack(
        [expect(p * prices) - m * mean for p, m in zip(prices, mean, strict=True)]
    )
    gap = (covariance - torch.from_numpy(shocks)[..., None]).abs()
    of_mean = (mean - torch.from_numpy(slopes) @ prices).abs()
    return float(of_mean.max()), float(gap.mean()), float(gap.max())


if __name__ == "__main__":
    print("| Brands | Points | Mean, worst | Covariance, average | Covariance, worst |")
    for size in ((3, 5), (4, 5), (7, 4), (7, 5), (10, 2)):
        print("| {} | {} | {:.0e} | {:.3f} | {:.3f} |".format(*size, *errors(*size)))
