"""Random games with own states and exit, against their twins.

To see a range of seeds: python tests/random_models/test_random_players.py FIRST LAST
"""

import sys
import warnings

import numpy as np
import pytest
import torch
from players import random_industry

import ddc_torch as ddc


def check(seed):
    """Compare the equilibrium, the likelihood with its score, and a path; and simulate."""
    game = random_industry(seed)
    model, (ccp, values) = game.model(), (solved := game.solve())
    solution, places = ddc.solve(model), game.places(model)
    np.testing.assert_allclose(solution.ccp[0][:, places][game.active], ccp[game.active], atol=1e-9)
    if model.dynamics.ends:
        np.testing.assert_allclose(solution.values[0][:, places], values, atol=1e-9)

    frame = game.sample(150, 4, seed)
    panel = game.read(frame.sample(frac=1, random_state=0), model)
    assert torch.equal(panel.state, places[frame["twin"].to_numpy(copy=True)])
    logliks = model(panel, initial_state="conditional", by_unit=True)
    np.testing.assert_allclose(logliks.detach(), game.logliks(game.theta, frame, solved), atol=1e-8)
    step = 1e-5 * np.random.default_rng(seed).normal(size=len(game.theta))
    up, down = (game.logliks(game.theta + side, frame, solved).sum() for side in (step, -step))
    (score,) = torch.autograd.grad(logliks.sum(), model.theta)
    np.testing.assert_allclose(score[0].numpy() @ step, (up - down) / 2, atol=1e-9, rtol=1e-6)

    first = int(frame["twin"].iloc[0])
    path = ddc.paths(solution, start=int(places[first]), n_periods=3).path_by_player
    expected = np.einsum("ts,jsa->jat", game.path(ccp, first, 3), ccp)
    np.testing.assert_allclose(path["mean"].drop("all"), expected.ravel(), atol=1e-9)

    drawn = ddc.simulate(solution, 150, 3, seed, start=panel)
    assert set(drawn.state.tolist()) <= set(places.tolist())
    again = game.read(drawn.to_frame(model), model)
    assert torch.equal(again.state, drawn.state)
    assert torch.equal(again.action, drawn.action)


@pytest.mark.parametrize("seed", range(4))
def test_a_quick_slice(seed):
    check(seed)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4, 30))
def test_a_longer_slice(seed):
    check(seed)


if __name__ == "__main__":
    warnings.simplefilter("error")
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        game = random_industry(seed)
        try:
            check(seed)
        except Exception as error:
            words = " ".join(str(error).split())[:260]
            print(seed, game.players, sorted(game.parts), type(error).__name__, words, flush=True)
