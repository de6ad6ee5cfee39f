import warnings

import pytest


@pytest.fixture(autouse=True)
def no_needless_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield
