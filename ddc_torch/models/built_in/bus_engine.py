"""Rust's (1987) bus engine replacement: keeping pays −0.001·θ₁₁·mileage, and replacing −RC."""

from typing import Any

from ddc_torch.models.base import Model
from ddc_torch.models.built_in.published import design_values
from ddc_torch.parts.model_arguments import explained
from ddc_torch.parts.states import Counter
from ddc_torch.parts.utility.flow_utility import Feature

FEATURES: dict[str, Feature] = {
    "RC": lambda x, a: -a["replace"],
    "theta11": lambda x, a: -0.001 * x.mileage * a["keep"],
}


class BusEngine(Model):
    """Rust's (1987) model of bus engine replacement, with his estimates for bus group 4.

    Args:
        beta: The discount factor from one month to the next. It may be `ddc.Free`.
        n_states: The number of mileage bins. Mileage piles up in the last.
        increments: The probabilities that mileage rises by 0, 1, 2, … bins, which may be
            `ddc.Free`. A replaced engine moves like one in bin 0.
        options: Further arguments of `Model`.
    """

    @explained
    def __init__(
        self,
        beta: Any = 0.9999,
        n_states: int = 90,
        increments: Any = (0.3919, 0.5953, 0.0128),
        **options: Any,
    ) -> None:
        super().__init__(
            [Counter("mileage", n_states, reset="replace", increments=increments)],
            ["keep", "replace"],
            beta=beta,
            **design_values([(10.075, 2.293)], [1.0], {"features": FEATURES, **options}),
        )
