"""The wholesale clubs of Dearing and Blevins."""

import numpy as np
import pandas as pd

from ddc_torch.data.datasets.originals import original
from ddc_torch.data.files import read_matrix


def club_stores() -> pd.DataFrame:
    """Sam's Club, Costco and BJ's, from Dearing and Blevins (Review of Economic Studies, 2025).

    Returns:
        A row for each of 1,610 US counties (`market`) and 12 years (`year`). `active1` to
        `active3` are 1 where a chain has a store, `lactive1` to `lactive3` are the same a year
        before, and `pop` is the county's size, from 1 to 5.
    """
    return pd.read_csv(original("clubstore_county.csv"))


def club_store_transitions() -> np.ndarray:
    """The authors' counts of moves between the five sizes, for `ddc.models.ClubStores`."""
    return read_matrix(original("ptrans.txt"))
