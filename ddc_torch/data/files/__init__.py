"""Tables and matrices from files as people really save them."""

from ddc_torch.data.files.matrix import read_matrix
from ddc_torch.data.files.table import read_table

__all__ = ["read_matrix", "read_table"]
