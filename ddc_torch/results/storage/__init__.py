"""Saving and loading results: one versioned file, with no pickle."""

from ddc_torch.results.storage.container import write_atomically
from ddc_torch.results.storage.fields import read_fields, save
from ddc_torch.support import lazy_imports

__all__ = ["read_fields", "save", "write_atomically"]

lazy_imports.offer(__name__, {"results.result": "load"})
