"""The warning of a weakly identified β quotes the standard error that the summary has."""

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning


def warned(model, seed):
    truth = ddc.models.BusEngine(0.9, theta=[5.0, 8.0])
    panel = ddc.simulate(truth, 100, 40, seed=seed)
    with pytest.warns(DDCWarning, match="weakly identified"):
        result = ddc.estimate(model, panel, initial_state="conditional")
    (finding,) = result.findings
    return result, finding


@pytest.mark.parametrize("seed", [0, 3], ids=["wide by any measure", "wide only in the summary"])
def test_the_error_is_the_summarys(seed):
    result, finding = warned(ddc.models.BusEngine(ddc.Free(0.9)), seed)
    kept = result.covariances.pop("sandwich")
    torch.testing.assert_close(kept, result.covariance())
    error = result.to_frame().std_error["beta"]
    assert finding.data["std_errors"] == pytest.approx([error], rel=1e-8)
    assert f"with a standard error of about {error:.2g}." in finding.message


def test_a_function_of_theta_has_the_delta_methods_error():
    model = ddc.models.BusEngine(lambda theta: theta.odds.sigmoid(), parameters={"odds": 2.0})
    result, finding = warned(model, 0)
    beta = result.theta[0, -1].sigmoid()
    result.covariances.clear()
    error = float(beta * (1 - beta) * result.standard_errors()[-1])
    assert finding.data["std_errors"] == pytest.approx([error], rel=1e-8)


def test_no_standard_error_is_quoted_at_a_bound():
    result, finding = warned(ddc.models.BusEngine(ddc.Free(0.9)), 1)
    assert result.to_frame().note["beta"] == "at a bound"
    assert "where the curvature suggests an error of" in finding.message
