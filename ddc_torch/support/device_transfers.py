"""Numbers to and from a device. A read, or a plain copy to it, waits until the device is idle.

So constants are sent once, other numbers are sent without waiting, and numbers are read together.
An outer step's checks go with its next read. On the CPU a read is free.
"""

import copy
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import fields, is_dataclass, replace
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ddc_torch.errors import OptionError
from ddc_torch.support.torch_modes import in_transform, outside_transforms, underlying

T = TypeVar("T")

Plan = SimpleNamespace
"""Pickles of released models hold an object of this name, which `WarmStart` drops."""

_constants = WeakIdKeyDictionary()
"""For each constant on the CPU that is still in use, its copy on each device."""
_deferred: ContextVar[list[Tensor] | None] = ContextVar("deferred", default=None)
"""Within `checking_later`, the checks that wait for the next read."""


def require_float64_on(device: torch.device) -> None:
    """Refuse Apple's GPU, before torch does so with the advice to cast the model to float32."""
    if device.type == "mps":
        raise OptionError(
            "Apple's MPS has no float64, which likelihoods need. Stay on the CPU: give a Lightning "
            'Trainer accelerator="cpu", and the command trainer.accelerator=cpu.'
        )


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on the device. A copy from the CPU joins the queue, and nothing waits."""
    # CUDA at once takes the numbers into a buffer of its own. The other way, one must wait.
    return tensor.to(device, non_blocking=tensor.is_cpu)


def constant_on(tensor: Tensor, device: torch.device) -> Tensor:
    """Return a tensor that never changes on the device, where it is sent only once."""
    if tensor.device == device:
        return tensor
    copies = _constants.setdefault(tensor, {})
    if device not in copies:
        with outside_transforms(), torch.inference_mode(False):
            copies[device] = sent(tensor, device)
    return copies[device]  # type: ignore[no-any-return]


def running_sum(values: Tensor) -> Tensor:
    """Return the cumulative sum along the last dimension. CUDA's own is not deterministic."""
    on_host = torch.are_deterministic_algorithms_enabled()
    return values.cpu().cumsum(-1).to(values.device) if on_host else values.cumsum(-1)


def fetched(*tensors: Any) -> list[Any]:
    """Bring the tensors to the CPU by one read. None stays None."""
    away = [tensor for tensor in tensors if tensor is not None and not tensor.is_cpu]
    if not away:
        return list(tensors)
    checks = _deferred.get() or []
    away = [*(check.to(away[0].device) for check in checks), *away]
    flat = torch.cat([tensor.detach().flatten().double() for tensor in away]).cpu()
    if not flat[: len(checks)].all():
        raise _Unmet
    parts = iter(flat.split([tensor.numel() for tensor in away])[len(checks) :])
    checks.clear()
    return [t if t is None or t.is_cpu else next(parts).view(t.shape).to(t.dtype) for t in tensors]


def on_cpu(value: Any) -> Any:
    """Convert tensors on any device to NumPy arrays, also within lists."""
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy()
    nested = isinstance(value, list | tuple) and any(
        isinstance(item, Tensor | list | tuple) for item in value
    )
    return [on_cpu(item) for item in value] if nested else value


def moved(value: T, device: torch.device) -> T:
    """Copy a value with its tensors and modules to the device. A panel stays where it is."""

    def move(part: Any) -> Any:
        if isinstance(part, Tensor | nn.Module):
            return part.to(device) if isinstance(part, Tensor) else copy.deepcopy(part).to(device)
        if isinstance(part, dict):
            return {key: move(item) for key, item in part.items()}
        if isinstance(part, list | tuple):
            return type(part)(map(move, part))
        if not is_dataclass(part) or isinstance(part, type) or getattr(part, "stays_on_cpu", False):
            return part
        return replace(
            part, **{f.name: move(getattr(part, f.name)) for f in fields(part) if f.init}
        )

    return move(value)  # type: ignore[no-any-return]


def numbers(*scalars: Tensor) -> list[float]:
    """Return the scalars' values as floats, by one read from the device."""
    return [float(scalar) for scalar in fetched(*scalars)]


def check_or_defer(condition: Tensor) -> bool:
    """Return whether all entries are true. Within `checking_later`, assume so for now."""
    if in_transform():
        condition = underlying(condition)
    if (noted := _deferred.get()) is None:
        return bool(condition.all())
    noted.append(condition.all())
    return True


def checking_later(work: Callable[[], T], like: Tensor) -> T:
    """Call `work()`, whose checks go with its next read. If one fails it is called again."""
    if not like.is_cpu:
        noted: list[Tensor] = []
        token = _deferred.set(noted)
        try:
            outcome = work()
            if not noted or all(fetched(*noted)):
                return outcome
        except Exception:
            if not noted:
                raise
        finally:
            _deferred.reset(token)
    return work()


class _Unmet(Exception):
    """A check that was taken for granted has failed."""
