"""Household purchase panels, from wide, long or raw scanner data."""

from ddc_torch.data.purchases.purchases import Purchases

__all__ = ["Purchases"]
