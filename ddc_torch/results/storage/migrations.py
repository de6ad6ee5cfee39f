"""How a result that was saved in an earlier format becomes one of the next.

Formats 1 to 4 kept only the text of each warning. This is the one place where the package reads a
message's words, to recover its finding. The patterns are those of old files, so they never change.
"""

import re
from collections.abc import Callable
from typing import Any

from ddc_torch.errors import ConvergenceWarning, DataWarning, DDCWarning, DegenerateFitWarning
from ddc_torch.results.storage.values import Arrays, decode, encode
from ddc_torch.support.finding import Finding

_OLD_WORDINGS = {
    ConvergenceWarning: {
        "not_converged": "The run did not converge",
        "higher_unfinished_run": "A run that did not converge",
        "maximum_likelihood_instead": "The paper's iteration .*(estimate instead|likelihood estim)",
        "drifted_from_maximum": "The paper's iteration",
        "other_equilibrium": "The data are in another equilibrium",
        "several_equilibria": "The units seem to play different equilibria",
    },
    DDCWarning: {
        "frozen_parameters": "More requires a gradient|EM-NPL estimates only θ and π",
        "weak_discount_factor": "The discount factor beta is weakly identified",
        "unseen_transitions": "No observed move bears on",
        "outgrown_grid": r"An estimated AR\(1\) has outgrown its grid",
        "wrong_derivative": "A derivative is wrong",
        "stock_overflow": "A stock is too short for final_value",
    },
    DegenerateFitWarning: {
        "empty_type": r"Type \d+ is empty",
        "collapsed_variance": "The fit is degenerate",
        "identical_types": r"Types [\d, ]+ and \d+ are identical",
        "similar_types": r"Types [\d, ]+ and \d+ cannot be told apart",
        "no_finite_estimate": r"(Type \d+ has|There is) no finite estimate",
        "no_finite_type_effect": "The effect of .* on type has no finite estimate",
        "unused_hidden_value": "No row has the value",
        "weak_hidden_state": "The hidden .* explains too little",
    },
    DataWarning: {
        "first_states_rejected": "The first states ",
        "unrecorded_exits": "No unit is seen to reach",
        "coded_outcome": "An outcome's column looks coded",
        "biasing_gaps": "The panel's gaps bias",
    },
}
"""For each category and code, the pattern with which its message began."""


def finding_of(message: str) -> Finding:
    """Return the finding behind an old file's warning. Its data were not saved, and stay empty."""
    for category, patterns in _OLD_WORDINGS.items():
        for code, pattern in patterns.items():
            if re.match(pattern, message, re.DOTALL):
                return Finding(code, category, message)
    return Finding("unknown", DDCWarning, message)


def _add_findings(manifest: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 5 has findings. It also has a panel's frequencies, which default to none."""
    panel = dict(manifest["panel"]["dict"])
    of_panel = tuple(Finding.from_kind(**fields) for fields in decode(panel["findings"], arrays))
    panel["findings"] = encode(of_panel, arrays)
    findings = tuple(map(finding_of, decode(manifest["warnings"], arrays)))
    stored_panel = {"dict": [[*item] for item in panel.items()]}
    return manifest | {"panel": stored_panel, "findings": encode(findings, arrays)}


def _skip_gaps(manifest: dict[str, Any], _: Arrays) -> dict[str, Any]:
    """Format 6 has anonymous firms and incomplete rows. Earlier estimates left gaps in time out."""
    panel = dict(manifest["panel"]["dict"]) | {"missing": "skip"}
    return manifest | {"panel": {"dict": [[*item] for item in panel.items()]}}


MIGRATIONS: dict[int, Callable[[dict[str, Any], Arrays], dict[str, Any]]] = {
    1: lambda manifest, _: manifest | {"versions": None},
    2: lambda manifest, _: manifest | {"trained": {"tuple": []}},
    # Format 4 adds a panel's outcomes, weights and clusters, and estimated β and transitions.
    3: lambda manifest, _: manifest,
    4: _add_findings,
    5: _skip_gaps,
}
"""For each earlier format, the step from its manifest to that of the next."""
