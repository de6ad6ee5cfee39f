"""What a sample's size and design say against a kind of standard error, and what to do then."""

import torch

from ddc_torch.data.frequencies import has_whole_weights, looks_counted
from ddc_torch.data.panel import Panel
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood.lattice.gaps import is_incomplete

_FEW_UNITS, _FEW_EFFECTIVE = 30, 15
"""Normal 95% intervals cover about 94% with the first number of units, and 92% with the second."""


def sample_caution(estimate: Estimate, kind: object) -> str | None:
    """Return a caution if this kind of error rests on too few units, or misreads the weights."""
    panel = estimate.panel
    if kind in ("hessian", "bhhh") and (inflated := _weights_as_counts(panel)) is not None:
        return inflated
    if kind == "hessian" or (kind == "bhhh" and not is_incomplete(estimate._model, panel)):
        return None
    if (counted := counted_cells(panel)) is not None:
        return None if kind == "bhhh" else counted
    if (cause := _too_few(estimate)) is None:
        return None
    if panel.cluster is None and looks_counted(panel, by_chance=1.0):
        # A small table cannot be told from a small survey, but is by far the likelier.
        return (
            f"{_read_as_frequencies(panel)} If they are survey weights, the units are too few for "
            "reliable intervals."
        )
    noun = "unit" if panel.cluster is None else "cluster"
    if panel.cluster is None and panel.weight is None and estimate.converged:
        remedy = 'Use kind="hessian" if you trust the model, or add units.'
    else:
        remedy = f"Add {noun}s, or read the intervals as too narrow.{_if_counts(panel)}"
    return (
        f"{cause}. With so few, standard errors by {noun} are too small, and intervals miss too "
        f"often. {remedy}"
    )


def counted_cells(panel: Panel) -> str | None:
    """Return a caution if the survey weights seem to be counts of identical units."""
    return _read_as_frequencies(panel) if panel.cluster is None and looks_counted(panel) else None


def _read_as_frequencies(panel: Panel) -> str:
    column = panel.column("weight")
    return (
        f"The weights in {column!r} look like counts of identical units, but are taken as survey "
        f"weights of {panel.n_units:,} units, which makes standard errors too large and the BIC "
        f"too sparing. If they are counts, read the panel with frequency={column!r} in place of "
        "weight=."
    )


def without_scores(panel: Panel) -> str:
    """The remedy where the scores of the units or clusters give no variance.

    The Hessian ignores clusters and takes survey weights for counts, so it is no cure with them.
    """
    if panel.cluster is not None:
        return "Add clusters, or estimate fewer parameters. Split none whose parts are dependent."
    if panel.weight is not None:
        return f"Add units, or estimate fewer parameters.{_if_counts(panel)}"
    return 'Use kind="hessian".'


def _weights_as_counts(panel: Panel) -> str | None:
    """Return a caution if the weights cannot be counts, and their scale distorts the errors."""
    if panel.weight is None or 0.5 <= panel.mean_weight <= 2 or not bool(panel.weight.frac().any()):
        return None
    return (
        "This kind of standard error takes the weights for numbers of observed units, but they are "
        f"not whole numbers. With their mean of {panel.mean_weight:,.4g}, the errors are far too "
        f'{"small" if panel.mean_weight > 1 else "large"}. For survey weights use kind="sandwich".'
    )


def _if_counts(panel: Panel) -> str:
    if panel.cluster is not None or not has_whole_weights(panel):
        return ""
    return (
        " But if the weights are counts of identical units, there are more units than that: read "
        f"the panel with frequency={panel.column('weight')!r} in place of weight=."
    )


def _too_few(estimate: Estimate) -> str | None:
    """Say how few the independent units or clusters are, unless they are enough."""
    panel, n_types = estimate.panel, estimate.posterior.shape[1]
    noun = "unit" if panel.cluster is None else "cluster"
    if panel.n_clusters < _FEW_UNITS:
        return f"The panel has only {panel.n_clusters} {noun}s"
    # A unit counts by its length, so that one very long unit among short ones is about one.
    sizes = estimate.posterior.cpu() * panel.unit.bincount()[:, None]
    if (weight := panel.full_weight) is not None:
        sizes = sizes * weight[:, None] / panel.mean_weight
    squares = sizes.square()
    if panel.cluster is not None:
        squares = torch.zeros_like(sizes).index_add_(0, panel.cluster, sizes).square()
    elif panel.frequency is not None:
        squares = squares / panel.frequency[:, None]
    least, which = (sizes.sum(0).square() / squares.sum(0).clamp_min(1e-300)).min(0)
    if float(least) >= _FEW_EFFECTIVE:
        return None
    owner = f"Type {int(which) + 1}" if n_types > 1 else "The panel"
    cause = f"{owner} has in effect only {float(least):.0f} {noun}s, counted by their lengths"
    return cause + " and weights" * (panel.weight is not None)
