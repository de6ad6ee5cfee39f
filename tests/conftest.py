import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("DDC_TORCH_DATA")
    if not folder:
        pytest.skip("set DDC_TORCH_DATA to the folder of public data sets (see docs/data.md)")
    return Path(folder).resolve()
