"""What a model is declared from: state variables, the grid, formulas and restrictions."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
