import re
import warnings

import numpy as np
import pytest
from cases import assert_close, random_arrays

import ddc_torch as ddc
from ddc_torch.errors import DegenerateFitWarning

FEATURES, TRANSITIONS = random_arrays()
THETA = [[1.5, -0.8], [-0.8, 1.2]]
MODEL = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=THETA, pi=[0.65, 0.35])


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 200, 30)


@pytest.fixture(scope="module")
def sound(panel):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DegenerateFitWarning)
        return ddc.estimate(MODEL, panel, n_starts=1)


def test_an_empty_type_is_named_and_the_rest_converges(panel, sound):
    three = MODEL.with_parameters(n_types=3)
    with pytest.warns(DegenerateFitWarning, match="Type 3 is empty"):
        result = ddc.estimate(three, panel, init=[*THETA, [-40.0, -40.0]])
    assert result.converged and len(result.warnings) == 1 and not sound.warnings
    assert_close(result.theta[:2], sound.theta, 1e-4)


def test_identical_types_are_named(panel, sound):
    three = MODEL.with_parameters(n_types=3)
    with pytest.warns(DegenerateFitWarning, match="Types 2 and 3 are identical"):
        result = ddc.estimate(three, panel, init=[*THETA, THETA[1]], m_step="em")
    assert result.converged
    assert_close(result.theta, sound.theta[[0, 1, 1]], 1e-4)


@pytest.mark.parametrize("m_step", ["full", "em"])
def test_an_action_that_one_type_never_takes(m_step):
    features = np.concatenate([FEATURES, np.tile(np.eye(3)[:, 2:], (12, 1, 1))], 2)
    names, truth = ["a", "b", "third"], [[1.5, -0.8, 0.5], [-0.8, 1.2, -50.0]]
    model = ddc.LinearModel(features, TRANSITIONS, 0.9, names=names, theta=truth, pi=[0.7, 0.3])
    panel = ddc.simulate(model, 200, 40)
    with pytest.warns(DegenerateFitWarning, match=r"Type 2 has no finite estimate of 'third' \("):
        result = ddc.estimate(model, panel, m_step=m_step, n_starts=1)
    assert result.converged and len(result.warnings) == 1
    assert result.undetermined[:, :3].nonzero().tolist() == [[1, 2]]
    bounded = ddc.estimate(model.constrain(bounds={"third": (-14, None)}), panel, n_starts=1)
    assert_close(result.theta[:, :2], bounded.theta[:, :2], 1e-3)


def surplus_types(messages):
    """How many types the messages say could go."""
    groups = [re.findall(r"\d+", m.split(":")[0]) for m in messages if m.startswith("Types")]
    return sum(len(group) - 1 for group in groups) + sum(" is empty" in m for m in messages)


def test_five_types_for_two(panel):
    with pytest.warns(DegenerateFitWarning):
        result = ddc.estimate(MODEL.with_parameters(n_types=5), panel, n_starts=1)
    assert result.converged and surplus_types(result.warnings) == 3


@pytest.mark.slow
def test_ten_types_for_five():
    panel = ddc.simulate(ddc.models.Cola(5, 3), 400, 63)
    with pytest.warns(DegenerateFitWarning):
        result = ddc.estimate(ddc.models.Cola(10, 3), panel)
    assert result.converged and surplus_types(result.warnings) == 5
