"""Demand for brands: from purchases to elasticities and the welfare cost of a tax."""

from ddc_torch.demand.building import build

__all__ = ["build"]
