"""Models: the `Model` base, `LinearModel`, and the built-in designs."""

from ddc_torch.models.base import Model
from ddc_torch.models.base import require_model as require_model
from ddc_torch.models.built_in.brand_choice import BrandChoice
from ddc_torch.models.built_in.bus_engine import BusEngine
from ddc_torch.models.built_in.cinemas import Cinemas
from ddc_torch.models.built_in.club_stores import ClubStores
from ddc_torch.models.built_in.cola import Cola
from ddc_torch.models.built_in.entry_exit import EntryExit
from ddc_torch.models.built_in.entry_game import EntryGame
from ddc_torch.models.linear import LinearModel
from ddc_torch.parts import states as states
from ddc_torch.support import lazy_imports

__all__ = [
    "BrandChoice",
    "BusEngine",
    "Cinemas",
    "ClubStores",
    "Cola",
    "EntryExit",
    "EntryGame",
    "LinearModel",
    "Model",
]

lazy_imports.offer(__name__)
