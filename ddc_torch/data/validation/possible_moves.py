"""Which moves an operator can make."""

from ddc_torch.data.reading.columns import Ints, Mask
from ddc_torch.operators import Operator
from ddc_torch.parts.states.entries import chances


def possible(operator: Operator, rows: Ints, columns: Ints) -> Mask:
    """Whether each move from a row to a column has a positive probability."""
    return chances(operator, rows, columns) > 0
