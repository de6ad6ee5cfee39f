import numpy as np
import pandas as pd
import pytest

import ddc_torch as ddc


@pytest.fixture(scope="session")
def scanner(data_dir):
    """Reads a public panel with the default columns."""

    def read(name, **options):
        return ddc.Purchases.from_wide(pd.read_csv(data_dir / "scanner" / f"{name}.csv"), **options)

    return read


@pytest.fixture(scope="session")
def small_design():
    """Three brands, two types and 81 states."""
    prices = {"mean": [1.0, 0.8, 0.6], "persistence": 0.5, "shock_covariance": [0.03, 0.02, 0.01]}
    theta = [[1.5, 0.0, -3.0, 0.8], [-0.5, 1.5, -2.0, 0.4]]
    return ddc.models.BrandChoice(list("abc"), prices, 0.95, n_grid=3, theta=theta, pi=[0.6, 0.4])


@pytest.fixture(scope="session")
def small_result(small_design):
    return ddc.estimate(small_design, ddc.simulate(small_design, 300, 40, seed=0))


@pytest.fixture
def wide_frame():
    """Makes a wide frame of 60 households with 12 trips each, whose prices are independent."""

    def make(brands=("a", "b", "c"), alpha=-2.0):
        rng = np.random.default_rng(0)
        prices = rng.uniform(0.5, 1.5, (720, len(brands)))
        chosen = (alpha * prices + rng.gumbel(size=prices.shape)).argmax(1)
        frame = pd.DataFrame(prices, columns=[f"price.{brand}" for brand in brands])
        return frame.assign(id=np.arange(720) // 12, choice=np.array(brands)[chosen])

    return make
