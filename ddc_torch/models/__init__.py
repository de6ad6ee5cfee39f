"""Models: the `Model` base, `LinearModel`, and the built-in designs."""

from ddc_torch import lazy
from ddc_torch.models.base import Model
from ddc_torch.models.base import require_model as require_model
from ddc_torch.models.brand_choice import BrandChoice
from ddc_torch.models.bus_engine import BusEngine
from ddc_torch.models.club_stores import ClubStores
from ddc_torch.models.cola import Cola
from ddc_torch.models.entry_exit import EntryExit
from ddc_torch.models.entry_game import EntryGame
from ddc_torch.models.linear import LinearModel
from ddc_torch.parts import states as states

__all__ = [
    "BrandChoice",
    "BusEngine",
    "ClubStores",
    "Cola",
    "EntryExit",
    "EntryGame",
    "LinearModel",
    "Model",
]

lazy.offer(__name__)
