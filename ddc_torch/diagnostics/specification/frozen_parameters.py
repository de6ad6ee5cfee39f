"""Parts of a model, such as a network, that require a gradient but were not estimated."""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning
from ddc_torch.models.frozen_parameters import frozen_parts
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Report what EM-NPL, which estimates only θ and π, has held as it is."""
    if evidence.job is not None and (parts := frozen_parts(evidence.model)):
        yield frozen(parts)


def frozen(parts: list[str]) -> Finding:
    """Return the finding for these parts, each of which is named in words."""
    message = (
        f"More requires a gradient than was estimated: {'; '.join(parts)}. That was frozen as it "
        "is, and the standard errors take it as known. If it is, call requires_grad_(False) on it. "
        "Otherwise train it: model(panel) gives its gradient, and trainer=gradient fits all of "
        "model.parameters()."
    )
    return Finding("frozen_parameters", DDCWarning, message, {"parts": parts})
