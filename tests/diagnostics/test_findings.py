"""A result's findings say in codes and data what its warnings say in words."""

import ast
import copy
import importlib
import math
import pickle
import re
import warnings
from dataclasses import FrozenInstanceError, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import ROOT, firms, random_arrays
from duopolies import both_leaders, duopoly, equilibrium

import ddc_torch as ddc
from ddc_torch import diagnostics
from ddc_torch.api.type_selection import TypeSelection

FEATURES, TRANSITIONS = random_arrays()
THETA = [[1.5, -0.8], [-0.8, 1.2]]
MODEL = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=THETA, pi=[0.65, 0.35])


def estimated(model, panel, **options):
    """The result, whose findings must be the very warnings that were raised."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        result = ddc.estimate(model, panel, **options)
    pairs = [(finding.category, finding.message) for finding in result.findings]
    assert pairs == [(warning.category, str(warning.message)) for warning in raised]
    assert result.warnings == tuple(finding.message for finding in result.findings)
    return result


def data_of(result, code):
    (finding,) = (finding for finding in result.findings if finding.code == code)
    return finding.data


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 200, 30)


@pytest.fixture(scope="module")
def twins(panel):
    three = MODEL.with_parameters(n_types=3)
    return estimated(three, panel, init=[*THETA, THETA[1]], m_step="em")


def test_a_sound_fit_has_none_and_its_notes_are_no_findings(panel):
    result = estimated(MODEL, panel, n_starts=1)
    assert result.findings == () and str(result.first_state_test) in result.notes


def test_the_data_of_a_run_that_stopped(panel):
    result = estimated(MODEL, panel, n_starts=1, max_iter=2, tol=1e-12)
    last = result.history.iloc[-1].filter(regex="_change|residual")
    expected = {"iterations": 2, "measure": last.idxmax(), "value": last.max()}
    assert data_of(result, "not_converged") == expected


def test_the_data_of_degenerate_types(panel, twins):
    assert data_of(twins, "identical_types") == {"types": (2, 3)}
    result = estimated(MODEL.with_parameters(n_types=3), panel, init=[*THETA, [-40.0, -40.0]])
    units = pytest.approx(float(result.posterior[:, 2].sum()))
    assert data_of(result, "empty_type") == {"type": 3, "units": units}


def test_the_data_of_a_surplus_type():
    result = estimated(firms(n_types=2), ddc.simulate(firms(theta=[[1, -0.5, 1]]), 200, 6))
    data = data_of(result, "similar_types")
    assert data["types"] == (1, 2) and data["loss"] < data["penalty"]
    # A further type has three parameters and a share.
    assert data["penalty"] == pytest.approx(4 / 2 * math.log(200))


def test_the_data_of_a_parameter_with_no_finite_estimate():
    features = np.concatenate([FEATURES, np.tile(np.eye(3)[:, 2:], (12, 1, 1))], 2)
    options = {"names": ["a", "b", "third"], "theta": [[1.5, -0.8, -50.0]]}
    model = ddc.LinearModel(features, TRANSITIONS, 0.9, **options)
    result = estimated(model, ddc.simulate(model, 100, 20))
    assert data_of(result, "no_finite_estimate") == {"type": 1, "parameters": ("third",)}


def test_the_data_of_rejected_first_states():
    model = firms()
    result = estimated(model, ddc.simulate(model, 300, 8, start=0), init=model)
    test = result.first_state_test
    expected = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
    assert data_of(result, "first_states_rejected") == expected


def test_the_better_equilibrium_is_the_one_that_the_remedy_reaches():
    panel = ddc.simulate(equilibrium("first leads"), 400, 10)
    result = estimated(duopoly(), panel, n_starts=1)
    cured = pytest.approx(ddc.estimate(duopoly(), panel).loglik, abs=1e-2)
    assert data_of(result, "other_equilibrium") == {"loglik": cured, "reached_by": "same_method"}


def test_what_follows_from_a_finding_does_not_depend_on_its_words():
    result = estimated(duopoly(), ddc.simulate(both_leaders(), 400, 10))
    assert data_of(result, "several_equilibria")["loglik"] > result.loglik + 10
    findings = tuple(replace(finding, message="Other words.") for finding in result.findings)
    reworded = replace(result, findings=findings, warnings=("Other words.",) * len(findings))
    with pytest.warns(ddc.ConvergenceWarning, match="not in the data's equilibrium"):
        ddc.counterfactual(reworded, theta={"entry": -0.6}, kind=None)


def test_findings_cannot_be_changed(twins):
    (finding,) = twins.findings
    with pytest.raises(FrozenInstanceError):
        twins.findings = ()
    with pytest.raises(FrozenInstanceError):
        finding.code = "other"
    with pytest.raises(TypeError):
        finding.data["types"] = ()
    given = {"types": [1, 2]}
    made = ddc.Finding("code", None, "", given)
    given["types"].append(3)
    assert made.data == {"types": (1, 2)}


def test_findings_survive_saving_copying_and_moving(twins, tmp_path):
    twins.save(tmp_path / "fit")
    others = [ddc.load(tmp_path / "fit").findings, twins.to("cpu").findings]
    others += [copy.deepcopy(twins.findings), pickle.loads(pickle.dumps(twins.findings))]
    for findings in others:
        assert findings == twins.findings and hash(findings) == hash(twins.findings)
        assert findings[0].category is ddc.DegenerateFitWarning


def test_a_new_check_needs_only_its_place_in_the_list(panel, monkeypatch):
    def check(evidence):
        yield ddc.Finding("short", ddc.DataWarning, "Too short.", {"types": evidence.model.n_types})
        yield ddc.Finding("remark", None, "a remark")

    monkeypatch.setattr(diagnostics, "CHECKS", [*diagnostics.CHECKS, SimpleNamespace(check=check)])
    result = estimated(MODEL, panel, n_starts=1)
    assert data_of(result, "short") == {"types": 2} and result.notes[-1] == "a remark"
    assert "Too short." in result.summary(None)


def module_of(file):
    return importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))


def test_every_check_is_listed_once():
    files = (ROOT / "ddc_torch" / "diagnostics").glob("*/[!_]*.py")
    assert sorted(Path(module.__file__) for module in diagnostics.CHECKS) == sorted(files)


def codes_in_the_source():
    """For each code and category with which a check calls `Finding`, the keys of its data."""
    files = [*ROOT.glob("ddc_torch/diagnostics/*/*.py"), *ROOT.glob("ddc_torch/parts/**/*.py")]
    codes = {}
    for file in files:
        nodes = [*ast.walk(ast.parse(file.read_text("utf-8")))]
        named = [n for n in nodes if isinstance(n, ast.Assign) and isinstance(n.value, ast.Dict)]
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            if ast.unparse(call.func) != "Finding" or ast.unparse(call.args[1]) == "None":
                continue
            code, category, _, *data = call.args
            if data and isinstance(data[0], ast.Name):
                earlier = [n for n in named if ast.unparse(n.targets[0]) == data[0].id]
                earlier = [n for n in earlier if n.lineno < call.lineno]
                data = [max(earlier, key=lambda node: node.lineno).value]
            key = eval(ast.unparse(code), vars(module_of(file))), category.id
            codes.setdefault(key, set()).update(k.value for table in data for k in table.keys)
    return codes


def test_the_manual_lists_every_code_with_its_category_and_data():
    page = (ROOT / "docs" / "how-to" / "findings.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| `(\w+Warning)` \| (.*?) \|", page, re.MULTILINE)
    listed = {(code, category): {*re.findall(r"\w+", keys)} for code, category, keys in rows}
    assert len({code for code, _, _ in rows}) == len(rows)
    assert listed == codes_in_the_source()


def test_the_table_of_types_calls_only_a_rejected_first_state_rejected(twins):
    def note(code):
        result = replace(twins, findings=(ddc.Finding(code, ddc.DataWarning, "Words."),))
        return TypeSelection({3: result}).table.note[3]

    assert note("first_states_rejected") == "first state rejected"
    assert note("biasing_gaps") == note("coded_outcome") == ""


class WideLogit(ddc.shocks.Shocks):
    """Shocks of twice the logit's scale, under which 2θ behaves as the logit's θ does."""

    def surplus(self, values, dim):
        return 2 * (values / 2).logsumexp(dim)

    def log_ccp(self, values, dim):
        return (values / 2).log_softmax(dim)


def test_types_are_merged_by_their_probabilities_under_any_shocks():
    panel, theta = ddc.simulate(firms(theta=[[1, -0.5, 1]]), 200, 6), firms().theta.detach()
    losses = []
    for model in (firms(), firms(theta=2 * theta, pi=[0.6, 0.4], shocks=WideLogit())):
        result = estimated(model, panel, init=model, initial_state="conditional", tol=1e-8)
        losses.append(data_of(result, "similar_types")["loss"])
    assert losses[0] > 0.01 and losses[1] == pytest.approx(losses[0], abs=1e-5)
