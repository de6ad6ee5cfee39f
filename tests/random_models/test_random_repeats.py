"""Every report of a random model agrees between repeated units and their counts.

Frequencies must give all figures of the repeated units. Whole survey weights must give those that
do not depend on how many units were observed.

To see what a range of seeds meets: python tests/random_models/test_random_repeats.py FIRST LAST
"""

import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

sys.path.append(str(Path(__file__).parents[1]))

from generator import random_case, random_panel
from life_cycles import LifeCycle
from whole import Whole

import ddc_torch as ddc
from ddc_torch.results.reports.table import criteria

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?")


def declared(seed):
    case = random_case(seed)
    panel = random_panel(case, ddc.solve(case.model), seed)
    # With a covariate such as 2000.001, even the order of the units moves a share's error by 0.04%.
    centred = {name: values - values.mean() for name, values in panel.covariates.items()}
    return case.model, replace(panel, covariates=centred), case.initial_state


def whole(seed):
    case = Whole(seed, hidden=seed % 8 == 1)
    return case.model, case.panel(seed, 250), case.has["first"]


def life_cycle(seed):
    case = LifeCycle(seed)
    return case.model, case.panel(seed, 400), "conditional"


def brands(seed):
    rng = np.random.default_rng(seed)
    prices = {"mean": [1.0, 0.8, 0.6], "persistence": 0.5, "shock_covariance": [0.03, 0.02, 0.01]}
    theta = np.array([[1.5, 0.0, -3.0, 0.8], [-0.5, 1.5, -2.0, 0.4]])[: rng.integers(1, 3)]
    model = ddc.models.BrandChoice(list("abc"), prices, 0.95, n_grid=2, theta=theta)
    first = str(rng.choice(["stationary", "conditional", "correlated"]))
    return model, ddc.simulate(model, 120, 20, seed), first


def outcome(seed):
    """What the case came to, in a word. A figure that differs fails an assertion."""
    with warnings.catch_warnings(action="ignore", category=ddc.errors.DDCWarning):
        try:
            model, panel, first = (declared, whole, life_cycle, brands)[seed % 4](seed)
            listed, counts = counted(panel.select(np.arange(min(panel.n_units, 400))), seed)
            repeated = listed.select(torch.repeat_interleave(counts))
            repeated = replace(repeated, unit_ids=pd.RangeIndex(repeated.n_units))
            options = {"initial_state": first, "tol": 1e-9, "progress": False}
            start = ddc.estimate(model, repeated, init=model, n_starts=1, **options)
        except ddc.DDCError as error:
            return f"refused: {type(error).__name__}: {str(error)[:70]}"
        if not start.converged or start.undetermined.any() or has_like_types(start):
            return "no single estimate"
        weight = counts if listed.weight is None else counts * listed.weight
        panels = (repeated, replace(listed, frequency=counts), replace(listed, weight=weight))
        right, by_frequency, by_weight = (
            ddc.estimate(model, each, init=start, n_starts=1, **options) for each in panels
        )
        expected = estimates(right, torch.ones(repeated.n_units), counts.cumsum(0) - 1)
        for result in (by_frequency, by_weight):
            compare(estimates(result, counts, torch.arange(len(counts))), expected)
        compare(inference(by_frequency), inference(right))
    return "right"


def counted(panel, seed):
    """With counts that depend on the choices, so that to ignore them changes every figure."""
    rng = np.random.default_rng([seed, 7])
    began = panel.action[panel.first_rows, 0] == 0
    return panel, torch.from_numpy(rng.integers(1, 4, panel.n_units)) + began


def has_like_types(result):
    return any(re.search("identical|told apart|empty", each) for each in result.warnings)


def estimates(result, counts, one_of_each):
    """The figures that whole weights share with repeated units."""
    panel, model, prediction = result.panel, result.model, result.predict()
    rows, units = torch.isin(panel.unit, one_of_each).numpy(), one_of_each.numpy()
    figures = {
        "theta": result.theta,
        "pi": result.pi,
        "loglik": [result.loglik, prediction.loglik, result.history.loglik.iloc[-1]],
        "model(panel)": model(panel, initial_state=result.initial_state).detach(),
        "criteria": [criteria(result)[name] for name in ("loglik", "entropy", "parameters")],
        "hessian": attempt(lambda: result.standard_errors("hessian")),
        "bhhh": attempt(lambda: result.standard_errors("bhhh")),
        "choices": prediction.choices[rows],
        "outcomes": prediction.outcomes[rows],
        "types": prediction.types.iloc[units],
        "unit_loglik": prediction.unit_loglik.iloc[units] / counts[one_of_each].numpy(),
        "choice_fit": result.choice_fit()[["observed", "fitted"]],
        "fit_paths": result.fit_paths()[["observed", "predicted"]],
        "policy": attempt(lambda: policy(result, None).path[["before", "after"]]),
        "welfare": attempt(lambda: policy(result, None).welfare.change),
    }
    for by in (None, "time"):
        lines = [line for axes in result.plot_fit(by).axes for line in axes.lines]
        figures[f"plot_fit({by})"] = np.concatenate([line.get_xydata() for line in lines])
    if isinstance(model, ddc.models.BrandChoice):
        figures["elasticities"] = ddc.demand.elasticities(result, errors=None).table.estimate
    return figures


def inference(result):
    """The figures that only frequencies share with repeated units."""
    test, bands = result.first_state_test, result.plot_fit("time").axes[0].collections
    figures = {
        "frame": result.to_frame().select_dtypes(float),
        "criteria": [*criteria(result).values(), result.design_effect],
        "first states": [] if test is None else [test.statistic, test.df],
        "fit_paths": result.fit_paths(),
        "bands": bands[0].get_paths()[0].vertices,
        "policy": attempt(lambda: policy(result, "sandwich").path),
        "latex": ddc.latex_table(result),
        "summary": without_method(result.summary()),
    }
    if isinstance(result.model, ddc.models.BrandChoice):
        change = ddc.demand.price_change(result, multiply={"a": 1.1})
        figures |= {"shares": change.shares, "money": change.compensating_variation}
        figures["elasticities"] = ddc.demand.elasticities(result).table
        figures["profile"] = result.profile(label := result.covariance_labels[0]).interval
        figures["wald"] = result.wald({label: 0.0}).statistic
    return figures


def policy(result, kind):
    taxed = result.model.actions[-1]
    options = {"start": result.panel, "n_periods": 3, "kind": kind}
    return ddc.counterfactual(result, utility=lambda x, a: -0.2 * a[taxed], **options)


def without_method(summary):
    """All but how the run went, and how the units were listed."""
    summary = re.sub(r"(?s)\nMethod .*?(?=\nLog-likelihood)", "", summary)
    summary = re.sub(r"(?s)\n(Automatic choices|Optima, best first)\n.*?(?=\n\n|$)", "", summary)
    summary = re.sub(r", from \S+ listed with frequency '\w+'", "", " ".join(summary.split()))
    # A warning about the data counts the rows that are listed.
    return re.sub(r"[\d,]+ of (the |its )?[\d,]+", "some", summary)


def attempt(call):
    try:
        return call()
    except ddc.DDCError as error:
        return str(error)


def compare(found, expected):
    for name, right in expected.items():
        got = found[name]
        if isinstance(right, str) or isinstance(got, str):
            assert NUMBER.sub("#", str(got)).split() == NUMBER.sub("#", str(right)).split(), name
            got, right = (
                [float(each.replace(",", "")) for each in NUMBER.findall(text)]
                for text in (got, right)
            )
            # The last printed digit may be rounded either way.
            np.testing.assert_allclose(got, right, 1e-4, 0.011, err_msg=name)
        else:
            np.testing.assert_allclose(np.asarray(got), np.asarray(right), 1e-4, 1e-6, err_msg=name)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [2, 3, 4, 29])
def test_a_quick_slice(seed):
    assert outcome(seed) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 20))
def test_the_long_slice(first):
    """Most must be checked to the end, or refusals would hide everything."""
    assert [outcome(seed) for seed in range(first, first + 20)].count("right") >= 10


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(seed, outcome(seed), flush=True)
        except Exception as error:
            print(seed, "WRONG", repr(error)[:400], flush=True)
