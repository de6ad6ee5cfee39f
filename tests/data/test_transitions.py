import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from ddc_torch.data.transitions import (
    fit_ar1,
    increment_frequencies,
    transition_frequencies,
)
from ddc_torch.errors import DataWarning, PanelError, SizeError

KEYS = {"unit": "id", "time": "t"}


def panel(x, **more):
    return pd.DataFrame({"id": 1, "t": range(len(x)), "x": x, **more})


@pytest.fixture
def gappy():
    """Shuffled rows with gaps, and their transitions found by a join."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(40), 20), "t": np.tile(range(20), 40)})
    frame = frame.assign(x=rng.integers(1, 4, 800), a=rng.integers(0, 2, 800))
    frame = frame.sample(frac=0.8, random_state=0)
    return frame, frame.merge(frame.assign(t=frame.t - 1), on=["id", "t"], suffixes=("", "1"))


def test_frequencies_match_a_join(gappy):
    frame, pairs = gappy
    found = transition_frequencies(frame, **KEYS, state="x")
    np.testing.assert_allclose(found, pd.crosstab(pairs.x, pairs.x1, normalize="index"))
    flipped = transition_frequencies(frame, **KEYS, state="x", values=[3, 2, 1])
    np.testing.assert_allclose(flipped, found[::-1, ::-1])
    by_action = transition_frequencies(frame, **KEYS, state="x", action="a")
    expected = pd.crosstab([pairs.a, pairs.x], pairs.x1, normalize="index")
    np.testing.assert_allclose(by_action.reshape(6, 3), expected)


def test_ar1_matches_a_regression(gappy):
    frame, pairs = gappy
    fit, line = fit_ar1(frame, **KEYS, column="x"), stats.linregress(pairs.x, pairs.x1)
    sigma = line.stderr * np.sqrt(len(pairs) * np.var(pairs.x))
    assert fit == pytest.approx((line.slope, sigma, line.intercept, len(pairs)))


@pytest.mark.parametrize(
    ("rule", "row"), [("stay", [0, 1]), ("uniform", [0.5, 0.5]), ("pooled", [1, 0])]
)
def test_unvisited_rules(rule, row):
    frame = panel([0, 1, 0, 0], a=[0, 0, 1, None])
    with pytest.warns(DataWarning, match="1 of 4"):
        found = transition_frequencies(frame, **KEYS, state="x", action="a", unvisited=rule)
    assert found[1, 1].tolist() == row


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (panel([0, 2, 0]), {"unvisited": "error"}, "1 of 3"),
        (panel([0, 2, 0]), {"values": [0, 1]}, "is 2 in row 1"),
        (panel([0, 1], t=[3, 3]), {}, "already has"),
        (panel([0, 1], t=[0, 2]), {}, "consecutive"),
        (panel([0, 10**9]), {}, "GB"),
    ],
)
def test_bad_panels(frame, options, message):
    with pytest.raises((PanelError, SizeError), match=message):
        transition_frequencies(frame, **KEYS, state="x", **options)


def test_increments_restart_from_zero():
    frame = panel([3, 4, 6, 1, 1], a=["keep", "keep", " Replace", "keep", "keep"])
    found = increment_frequencies(frame, **KEYS, state="x", reset="a", reset_on="replace")
    assert found.tolist() == [0.25, 0.5, 0.25]
    with pytest.raises(PanelError, match="is 1 in row 3, lower"):
        increment_frequencies(frame, **KEYS, state="x")


def test_the_top_state_gives_the_maximum_likelihood_estimate():
    rng, x = np.random.default_rng(1), [0]
    reset = rng.random(3000) < 0.15
    for t in range(2999):
        x.append(min((0 if reset[t] else x[-1]) + rng.choice(3, p=[0.2, 0.3, 0.5]), 4))
    frame = panel(x, a=reset)
    start, end = np.where(reset, 0, x)[:-1], np.array(x[1:])
    possible = np.minimum(start[:, None] + np.arange(3), 4) == end[:, None]
    best = optimize.minimize(lambda z: -np.log(possible @ special.softmax(z)).mean(), np.zeros(3))
    found = increment_frequencies(frame, **KEYS, state="x", reset="a", n_states=5)
    np.testing.assert_allclose(found, special.softmax(best.x), atol=2e-4)
    with pytest.warns(DataWarning, match="n_states=5"):
        increment_frequencies(frame, **KEYS, state="x", reset="a")


def test_ar1_of_a_constant_or_a_trend():
    with pytest.raises(PanelError, match="never varies"):
        fit_ar1(panel([0.1] * 9), **KEYS, column="x")
    with pytest.warns(DataWarning, match="rho = 2"):
        fit_ar1(panel([1, 2, 4, 8]), **KEYS, column="x")


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (transition_frequencies, {"state": "x", "action": "a"}),
        (increment_frequencies, {"state": "level"}),
        (increment_frequencies, {"state": "capped", "n_states": 9}),
        (fit_ar1, {"column": "x"}),
    ],
)
def test_whole_weights_are_repeated_units(gappy, fit, options):
    frame = gappy[0].sort_values("t").assign(w=lambda f: 1 + f.id % 4)
    frame["level"] = (frame.x - 1).groupby(frame.id).cumsum()
    frame["capped"] = frame.level.clip(upper=8)
    copies = pd.concat(frame[frame.w > k].assign(id=lambda f, k=k: 4 * f.id + k) for k in range(4))
    expected, found = fit(copies, **KEYS, **options), fit(frame, **KEYS, **options, weight="w")
    small = fit(frame.assign(w=frame.w / 1e4), **KEYS, **options, weight="w")
    if fit is fit_ar1:
        expected, found, small = expected[:3], found[:3], small[:3]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    # Only sigma's degrees of freedom depend on the weights' scale.
    np.testing.assert_allclose(small, expected, rtol=2e-3 if fit is fit_ar1 else 1e-12)
