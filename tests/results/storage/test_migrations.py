"""The warnings of formats 1 to 4 become findings, and so do those of their panels."""

import pickle
import re

import pytest
from cases import ROOT

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, FileError
from ddc_torch.results.storage import container
from ddc_torch.results.storage.migrations import finding_of

FIXTURES = ROOT / "tests" / "fixtures"
DRIFTED = (
    "The paper's iteration passed near the likelihood's maximum, and then drifted 1,204 points "
    'below it: with initial_state="stationary" this panel has no estimate there. '
)
OLD_MESSAGES = {
    "The run did not converge. Raise max_iter or q.": "not_converged",
    "The run did not converge: after 3 epochs it is far. Raise trainer.max_epochs": "not_converged",
    "A run that did not converge stopped at a log-likelihood of -9.10": "higher_unfinished_run",
    DRIFTED + 'Use initial_state="stationary_ml".': "drifted_from_maximum",
    DRIFTED + 'This is the "stationary_ml" estimate instead.': "maximum_likelihood_instead",
    "The paper's iteration does not stay at the highest maximum that was found with this number of "
    "types, so this is the maximum likelihood estimate.": "maximum_likelihood_instead",
    "EM-NPL estimates only θ and π, but more requires a gradient: a network.": "frozen_parameters",
    "More requires a gradient than was estimated: a transition.": "frozen_parameters",
    "Type 12 is empty: it holds 0.01 of the 200 units": "empty_type",
    "The fit is degenerate: in type 2, outcome 'wage' has a spike": "collapsed_variance",
    "Types 2 and 3 are identical, so only the sum of their shares": "identical_types",
    "Types 1, 2 and 10 cannot be told apart: merged, they lose 0.3": "similar_types",
    "There is no finite estimate of 'is empty' (held at 40)": "no_finite_estimate",
    "Type 2 has no finite estimate of 'RC' (held at 40)": "no_finite_estimate",
    "The effect of 'a', 'b' on type has no finite estimate: it predicts": "no_finite_type_effect",
    "No row has the value 2.0 of the hidden 'high', so its parameters": "unused_hidden_value",
    "The hidden 'high', 'low' explains too little to be told from chance": "weak_hidden_state",
    "The discount factor beta is weakly identified: it is 0.9": "weak_discount_factor",
    "No observed move bears on 'x.p2_0', so only the choices": "unseen_transitions",
    "An estimated AR(1) has outgrown its grid. At the estimate, 31%": "outgrown_grid",
    "A derivative is wrong. The utility moves with 'b' in a way": "wrong_derivative",
    "A stock is too short for final_value. 'wealth' can pass 3": "stock_overflow",
    "The first states predict the type (chi2(2) = 31.0, p = 1e-07)": "first_states_rejected",
    "The first states do not look like draws from the fitted long run": "first_states_rejected",
    "The data are in another equilibrium than this estimate: a run": "other_equilibrium",
    "The units seem to play different equilibria, or to differ": "several_equilibria",
    "No unit is seen to reach health='dead', so its chance": "unrecorded_exits",
    "An outcome's column looks coded: 'wage' is 0 in all 20 rows": "coded_outcome",
    "The panel's gaps bias this estimate, and its standard errors": "biasing_gaps",
}


@pytest.mark.parametrize(("message", "code"), OLD_MESSAGES.items(), ids=OLD_MESSAGES.values())
def test_an_old_message_gets_the_code_and_category_of_the_manual(message, code):
    page = (ROOT / "docs" / "how-to" / "findings.md").read_text("utf-8")
    category = re.search(rf"^\| `{code}` \| `(\w+)`", page, re.MULTILINE)[1]
    assert finding_of(message) == ddc.Finding(code, getattr(ddc.errors, category), message)


def test_a_message_of_the_users_own_is_kept():
    assert finding_of("Mind this.") == ddc.Finding("unknown", DDCWarning, "Mind this.")


@pytest.mark.parametrize("version", range(1, 5))
def test_the_warnings_in_an_old_file_become_findings(version, tmp_path):
    """Each fixture was written by that format's code, which raised these three categories."""
    result = ddc.load(FIXTURES / f"result_{version}_warned.ddc")
    assert [(finding.code, finding.category) for finding in result.findings] == [
        ("not_converged", ddc.ConvergenceWarning),
        ("similar_types", ddc.DegenerateFitWarning),
        ("no_finite_estimate", ddc.DegenerateFitWarning),
    ]
    assert tuple(finding.message for finding in result.findings) == result.warnings
    lag = result.panel.findings[0]
    assert (lag.code, lag.category, lag.fatal) == ("lag_only", ddc.DataWarning, False)
    assert (lag.kind, lag.count, lag.first) == ("lag only", 30, "row 0 (unit 0)")
    result.save(tmp_path / "fit")
    again = ddc.load(tmp_path / "fit")
    assert (again.findings, again.panel.findings) == (result.findings, result.panel.findings)


def test_an_old_panel_still_allows_its_jumps_in_a_file_and_in_a_pickle():
    panel = ddc.load(FIXTURES / "result_4_warned.ddc").panel
    assert panel.allows_jumps("age") and not panel.allows_jumps("lag")
    assert panel.findings[1].kind == "accepted jump of age"
    assert pickle.loads((FIXTURES / "panel_findings_4.pkl").read_bytes()) == panel.findings


def test_an_old_file_with_other_content_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", 4)
        container.write(tmp_path / "fit", {"panel": None}, {})
    with pytest.raises(FileError, match="damaged"):
        ddc.load(tmp_path / "fit")
