"""Public data sets, each as a tidy frame in one call.

A publisher's file is downloaded once, checked against its SHA-256, and kept in the user's cache
folder, or in the folder that `DDC_TORCH_CACHE` names. Files under the folder `DDC_TORCH_DATA` come
first, and need no network.
"""

from ddc_torch.data.datasets.tidy_frames import (
    bus_engine,
    bus_routes,
    careers,
    catsup,
    club_store_transitions,
    club_stores,
    yogurt,
)

__all__ = [
    "bus_engine",
    "bus_routes",
    "careers",
    "catsup",
    "club_store_transitions",
    "club_stores",
    "yogurt",
]
