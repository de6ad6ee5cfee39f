"""Demand for brands: from purchases to elasticities and the welfare cost of a tax."""

from ddc_torch.demand.building import build
from ddc_torch.demand.elasticity import elasticities
from ddc_torch.demand.price_changes import price_change
from ddc_torch.demand.studying import study
from ddc_torch.support import lazy_imports

__all__ = ["build", "elasticities", "price_change", "study"]

lazy_imports.offer(__name__)
