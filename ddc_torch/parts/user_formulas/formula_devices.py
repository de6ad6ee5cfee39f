"""A user's formula may close over tables that lie on another device than the model.

`model.to("cuda")` cannot move a tensor that a lambda refers to, and features are evaluated on the
CPU whatever their tables. So while a formula runs, an operation that mixes devices gets copies of
its operands on the device where the formula is evaluated.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ddc_torch.support.device_transfers import sent

T = TypeVar("T")

_WRITING = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")
_LEFT_ALONE = ("to", "copy_", "type_as", "batch_norm", "instance_norm")
"""These are meant to mix devices, or would update a copy of their running statistics."""


def call_on(device: torch.device, formula: Callable[..., T], *arguments: Any) -> T:
    """Call a user's formula, whose arguments lie on `device`."""
    if device.type == "cpu":
        try:
            return formula(*arguments)
        except RuntimeError:
            # Nearly all formulas on the CPU have their tables there too, and pay nothing.
            pass
    with _OperandsOn(device):
        return formula(*arguments)


class _OperandsOn(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__array__":  # It indexes a NumPy table.
            return func(args[0].cpu(), *args[1:], **kwargs)
        devices = {tensor.device for tensor in _tensors([*args, *kwargs.values()])}
        if len(devices) < 2 or name in _LEFT_ALONE or "out" in kwargs:
            return func(*args, **kwargs)
        writes = name in _WRITING or (name.endswith("_") and not name.endswith("__"))
        device = args[0].device if writes else self._device
        return func(*_placed(args, device), **{k: _placed(v, device) for k, v in kwargs.items()})


def _tensors(value: Any) -> list[Tensor]:
    if type(value) in (list, tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


def _placed(value: Any, device: torch.device) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_placed(item, device) for item in value)
    return sent(value, device) if isinstance(value, Tensor) else value
