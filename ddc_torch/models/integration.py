"""Copies of a model whose normal shocks are integrated over another number of points."""

from dataclasses import replace
from typing import TypeVar

from ddc_torch.models.structure import Structure
from ddc_torch.process.warm_start import Branch, WarmStart
from ddc_torch.shocks import Normal
from ddc_torch.support.torch_modes import shallow_copy

M = TypeVar("M", bound=Structure)


def integrated_shocks(model: Structure) -> Normal | None:
    """Return the model's shocks, if they are integrated over points."""
    return model.shocks if isinstance(model.shocks, Normal) and not model.shocks.is_exact else None


def with_points(model: M, count: int, declared: int | str | None = None) -> M:
    """Return a copy with the same parts, as `Normal.with_points` changes its shocks."""
    shocks, plain = model.shocks, model.declaration.shocks
    assert isinstance(shocks, Normal) and isinstance(plain, Normal)
    other = shallow_copy(model)
    other.declaration = replace(model.declaration, shocks=plain.with_points(count, declared))
    other._family = shocks.with_points(count, declared)
    other._warm = WarmStart(branch=Branch(model._warm.branch.log_ccp))
    return other


def with_points_of(model: M, earlier: Structure | None) -> M:
    """Return the model with as many points as an `earlier` one, if they are "auto" and fewer."""
    shocks, known = integrated_shocks(model), earlier and integrated_shocks(earlier)
    if shocks is None or shocks.points != "auto" or not isinstance(known, Normal):
        return model
    return with_points(model, known.n_points) if shocks.n_points < known.n_points else model
