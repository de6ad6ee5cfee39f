"""A built-in model's transition may have any form that a declared variable's may."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import ddc_torch as ddc

SIZES = np.array([[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.0, 0.4, 0.6]])
FORMS = [
    scipy.sparse.csr_array,
    scipy.sparse.coo_matrix,
    ddc.operators.Dense,
    lambda matrix: ddc.operators.Sparse(scipy.sparse.csr_array(matrix)),
    torch.tensor,
    pd.DataFrame,
]
GAMES = [
    lambda sizes: ddc.models.EntryGame(n_firms=2, size_transition=sizes, shifters=[]),
    lambda sizes: ddc.models.ClubStores(sizes, n_firms=2, theta=[-1.0, -1.2, 0.5, 1.0, 1.5]),
]


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_dense_game_and_loads_again(game, form, tmp_path):
    model = game(form(SIZES))
    torch.testing.assert_close(ddc.solve(model).ccp, ddc.solve(game(SIZES)).ccp)
    result = ddc.estimate(model, ddc.simulate(model, 150, 4), tol=1e-3)
    result.save(tmp_path / "game.ddc")
    assert ddc.load(tmp_path / "game.ddc").predict().loglik == pytest.approx(
        result.predict().loglik
    )


@pytest.mark.parametrize("game", GAMES)
def test_a_sparse_transition_may_be_free(game):
    assert game(ddc.Free(scipy.sparse.csr_array(SIZES))).names == game(ddc.Free(SIZES)).names


def test_matrices_by_name_are_refused_with_the_remedy():
    with pytest.raises(ddc.errors.ModelError, match="list in the order of the model's actions"):
        ddc.states.Controlled("size", {"wait": SIZES, "build": SIZES})
