"""Simulated industries against the twins' exact probabilities."""

import dense_firms as dense
import numpy as np
import pandas as pd
import pytest
from industries import chain, entry, ladder, markets_of, rungs, two_types
from scipy.stats import chi2

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def assert_drawn_from(chances, given, drawn):
    """Pearson's test of each row's draws, with its rare cells pooled."""
    seen = np.zeros(chances.shape)
    np.add.at(seen, (given, drawn), 1)
    assert not seen[chances == 0].any()
    expected = seen.sum(1, keepdims=True) * chances
    rare = expected < 5
    seen, expected = (np.c_[x * ~rare, (x * rare).sum(1)] for x in (seen, expected))
    used = expected >= 5
    statistic = ((seen - expected)[used] ** 2 / expected[used]).sum()
    assert chi2.sf(statistic, used.sum() - used.any(1).sum()) > 1e-3


def market_periods(twin, model, panel):
    """(units, periods) of the markets' structures."""
    rows = {
        "unit": panel.unit,
        "time": panel.time,
        "market": markets_of(twin, model, panel.state),
    }
    markets = pd.DataFrame({name: np.asarray(x) for name, x in rows.items()}).drop_duplicates()
    return markets.pivot(index="unit", columns="time", values="market").to_numpy()


@pytest.mark.parametrize("build", [entry, ladder, lambda: ladder(own=[chain("size")])])
def test_markets_begin_in_their_long_run_and_move_by_its_law(build):
    case = build()
    twin, panel = dense.Slots(case.rules), ddc.simulate(case.model, 4000, 6, seed=0)
    play, markets = twin.solve(*case.thetas()), market_periods(twin, case.model, panel)
    merged = np.eye(twin.structure.max() + 1)[twin.structure]
    assert_drawn_from((twin.ergodic(play) @ merged)[None], 0 * markets[:, 0], markets[:, 0])
    moves = (merged / merged.sum(0)).T @ twin.moves(play.theta, play.ccp) @ merged
    assert_drawn_from(moves, markets[:, :-1], markets[:, 1:])


def test_each_firm_chooses_and_moves_by_its_own_luck():
    case = ladder()
    solution, twin = ddc.solve(case.model), dense.Slots(case.rules)
    panel, space = ddc.simulate(solution, 3000, 6, seed=1), case.model.space
    rows = pd.DataFrame({n: space.value(n, panel.state).long().numpy() for n in space.names})
    choosers = twin.choosers[list(rows)].drop_duplicates().reset_index()
    who, action = rows.merge(choosers, how="left")["index"], panel.action[:, 0].numpy()
    assert_drawn_from(twin.solve(*case.thetas()).ccp, who, action)

    rows = rows.assign(firm=panel.firm.numpy(), time=panel.time.numpy(), action=action)
    lives = rows[rows.firm >= 0].sort_values(["firm", "time"])
    following = lives.groupby("firm")[["q", "time", "entrant"]].shift(-1)
    goes_on = following.q.notna()
    assert goes_on.equals((lives.action > 0) & (lives.time < lives.time.max()))
    assert (following.time - lives.time)[goes_on].eq(1).all()
    assert following.entrant[goes_on].eq(0).all()
    luck = np.array([[rungs(3, up)[q] for q in range(3)] for up in (0.05, 0.6)]).reshape(6, 3)
    given = (3 * (lives.action - 1) + lives.q - 1)[goes_on]
    assert_drawn_from(luck, given, following.q[goes_on].astype(int) - 1)


def test_a_markets_type_lasts():
    case = two_types()
    twin, panel = dense.Counts(case.rules), ddc.simulate(case.model, 6000, 8, seed=2)
    markets, joint = market_periods(twin, case.model, panel), 0
    for theta, share in zip(case.thetas(), case.model.pi.tolist(), strict=True):
        play = twin.solve(theta)
        moves = np.linalg.matrix_power(twin.moves(theta, play.ccp), 7)
        joint = joint + share * twin.ergodic(play)[:, None] * moves
    assert_drawn_from(joint / joint.sum(1, keepdims=True), markets[:, 0], markets[:, -1])
