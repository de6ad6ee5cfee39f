"""The cinemas' net changes against the maximum likelihood of a separate dense program."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
FEATURES = {
    "RS": lambda x, a: a["stay"] * (1 - x.entrant) * x.size,
    "RN": lambda x, a: -a["stay"] * (1 - x.entrant) * torch.log1p(x.rivals()),
    "FC": lambda x, a: -a["stay"] * (1 - x.entrant),
    "EC": lambda x, a: -a["stay"] * x.entrant,
}


def test_the_default_search_by_epl_finds_the_maximum(data_dir):
    frame = ddc.datasets.cinemas()
    moves = pd.crosstab(frame["size"], frame.groupby("market")["size"].shift(-1), normalize="index")
    size = ddc.states.Markov("size", moves.to_numpy(), np.linspace(0, 3, 13))
    firms = ddc.Firms(12, entrants=4)
    model = ddc.Model([size], ["leave", "stay"], FEATURES, terminal="leave", firms=firms, beta=0.95)
    panel = ddc.Panel.from_counts(frame, unit="market", time="year", firms="firms", model=model)
    result = ddc.estimate(model, panel, equation="epl", initial_state="conditional", tol=1e-8)
    assert_close(result.theta[0], [0.107637, 0.171511, 0.029023, 6.118135], 1e-6)
    assert_close(result.loglik, -2889.495833, 1e-6)
    assert_close(result.standard_errors("hessian"), [0.01449, 0.02180, 0.02055, 0.06740], 1e-5)
