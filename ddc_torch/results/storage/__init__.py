"""Saving and loading results: one versioned file, with no pickle."""

from ddc_torch.results.storage.container import write_atomically
from ddc_torch.results.storage.fields import load, save

__all__ = ["load", "save", "write_atomically"]
