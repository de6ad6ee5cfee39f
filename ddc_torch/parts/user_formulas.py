"""Calling a user's formula: on any device, with a helpful error, and finding the networks in it.

`model.to("cuda")` cannot move a tensor that a lambda refers to, and features are evaluated on the
CPU whatever their tables. So while a formula runs, an operation that mixes devices gets copies of
its operands on the device where the formula is evaluated.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ddc_torch.errors import DDCError, ModelError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import in_any_transform, tracked

T = TypeVar("T")

_WRITING = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")
_LEFT_ALONE = ("to", "copy_", "type_as", "batch_norm", "instance_norm")
"""These are meant to mix devices, or would update a copy of their running statistics."""
FAILURES = (TypeError, ValueError, RuntimeError, AttributeError, IndexError)

_IN_TORCH = "Write it in torch, as torch.exp for np.exp or math.exp, and make each table a tensor."
_REMEDIES = {
    "used as indices": 'Index a table with x.position_of("name") and a.index, which are integers.',
    "valid indices": 'Index a tensor, not an array, with x.position_of("name") and a.index.',
    "converted to an index": 'Index a tensor, not a list, with x.position_of("name") and a.index.',
    "numpy": _IN_TORCH,
    "doesn't have storage": _IN_TORCH,
    "converted to Python scalars": _IN_TORCH,
    "converted to Scalar": _IN_TORCH,
}
"""The remedy for each common mistake, by a part of the error's message."""


class ByName:
    """An argument of a formula, whose items can also be read as attributes."""

    def __getitem__(self, name: str) -> Tensor:
        raise KeyError(name)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


class NamedColumns(ByName):
    """The argument `theta` of a formula. `value_of` gives a column in the shape that it needs."""

    def __init__(self, names: Sequence[str], value_of: Callable[[int], Tensor]) -> None:
        self._names, self._value_of, self._read = names, value_of, set[str]()

    def __getitem__(self, name: str) -> Tensor:
        self._read.add(name)
        return self._value_of(find_name(name, self._names, "parameter"))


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
        devices = {leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
        if len(devices) < 2 or name in _LEFT_ALONE or "out" in kwargs:
            return func(*args, **kwargs)
        device = args[0].device if _writes(name) else self._device
        args, kwargs = tree_map_only(Tensor, partial(sent, device=device), (args, kwargs))
        return func(*args, **kwargs)


def _writes(name: str) -> bool:
    return name in _WRITING or (name.endswith("_") and not name.endswith("__"))


class InDouble:
    """A user's function, computed in float64 whatever tensors it makes or refers to.

    A scalar parameter times `torch.eye(n)` would otherwise be rounded to float32.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __getstate__(self) -> dict[str, Any]:
        return {"function": picklable(self.function)}

    def __call__(self, *arguments: Any) -> Any:
        with _Widening():
            return self.function(*arguments)


class _Widening(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _writes(getattr(func, "__name__", "")):
            return func(*args, **kwargs or {})
        return _widened(func(*map(_widened, args), **kwargs or {}))


def _widened(value: Any) -> Any:
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def failure(title: str, error: Exception, usual: str) -> ModelError:
    """Make the error for a formula that failed, with the mistake's remedy or else the `usual`."""
    remedy = next((text for sign, text in _REMEDIES.items() if sign in str(error)), usual)
    return ModelError(f"{title} failed with {type(error).__name__}: {error}\n{remedy}")


def require_arguments(formula: Callable[..., Any] | None, title: str, *arguments: str) -> None:
    """Refuse a function that cannot be called with these arguments."""
    if not inspect.isfunction(formula):
        return
    signature = inspect.signature(formula, follow_wrapped=False)
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ModelError(
            f"{title} takes ({', '.join(signature.parameters)}), but is called with "
            f"({', '.join(arguments)}). Give it those arguments, even if it does not use them all."
        ) from None


def networks_in(formula: Any) -> list[nn.Module]:
    """List the modules that a formula is, is a method of, or has as arguments of a `partial`.

    A copy of such a formula has copies of them. One that a closure calls cannot be copied with it.
    """
    if isinstance(formula, partial):
        parts = (formula.func, *formula.args, *formula.keywords.values())
        return [network for part in parts for network in networks_in(part)]
    owner = formula if isinstance(formula, nn.Module) else getattr(formula, "__self__", None)
    return [owner] if isinstance(owner, nn.Module) else []


class ParameterWatch(TorchFunctionMode):
    """Notes whether any `nn.Parameter` is used. One that is frozen now may be trained later."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operands = (*args, *(kwargs or {}).values())
        self.seen |= any(isinstance(each, nn.Parameter) for each in operands)
        return func(*args, **kwargs or {})


def leaves(results: Iterable[Tensor]) -> list[Tensor]:
    """List the tensors that would get a gradient from these results."""
    moving = [tensor for tensor in results if tensor.requires_grad]
    reached = [node.variable for node in _nodes(moving) if hasattr(node, "variable")]
    return list({id(tensor): tensor for tensor in (*moving, *reached) if tensor.is_leaf}.values())


@torch.enable_grad()
def hessian_in(
    function: Callable[[dict[int, Tensor]], Tensor], theta: Tensor, columns: Sequence[int]
) -> Tensor:
    """Return the Hessian of a sum over the types, (types, d, d), or NaN if autograd has none.

    `function` gets these `columns` of θ apart, so that a pass visits only what its column enters.
    """
    hessian = theta.new_zeros(*theta.shape, theta.shape[1])
    columns, inputs = [*columns], [theta[:, k].clone().requires_grad_() for k in columns]
    try:
        _require_second_derivatives(total := function(dict(zip(columns, inputs, strict=True))))
        for k, slope in enumerate(_gradient(total, inputs, differentiable=True)):
            row = torch.stack(_gradient(slope.sum(), inputs[k:]), 1)
            hessian[:, columns[k], columns[k:]] = hessian[:, columns[k:], columns[k]] = row
    except (RuntimeError, DDCError):
        hessian.fill_(torch.nan)
    return hessian


def transposed_slopes(
    function: Callable[..., Tensor], points: Sequence[Tensor], change: Tensor
) -> list[Tensor] | None:
    """Return the derivative along `change` of each argument in turn, from one call of `function`.

    The backward pass is linear in its weights, so its own derivative in them is the forward one.
    Each slope then passes only through the operations that its argument reaches. None means that
    forward mode must do it: the slopes are to be differentiated, or an operation does not allow it.
    """
    if in_any_transform() or torch.is_inference_mode_enabled() or any(map(tracked, points)):
        return None
    records = torch.is_grad_enabled()
    with torch.enable_grad(), suppress(RuntimeError):
        inputs = [point.detach().requires_grad_() for point in points]
        result = function(*inputs)
        if records and {*map(id, leaves([result]))} - {*map(id, inputs)}:
            return None
        _require_second_derivatives(result)
        weights = result.new_ones(()).expand_as(result).requires_grad_()
        # Sums stand for weighted outputs, for which torch would take a second to import SymPy.
        pulled = _gradient((result * weights).sum(), inputs, differentiable=True)
        return [_gradient((each * change).sum(), [weights])[0] for each in pulled]
    return None


def _require_second_derivatives(result: Tensor) -> None:
    for node in _nodes([result]):
        function = getattr(node, "_forward_cls", None)
        if function is not None and not function.__module__.startswith("ddc_torch."):
            # Its backward pass may leave torch, and would then silently have the derivative zero.
            raise NotImplementedError(f"{function.__name__} may have no second derivative.")


def _gradient(
    total: Tensor, inputs: Sequence[Tensor], differentiable: bool = False
) -> tuple[Tensor, ...]:
    if not total.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )


def _nodes(results: Iterable[Tensor]) -> Iterator[Any]:
    """Yield every operation that autograd recorded on the way to these results."""
    waiting: list[Any] = [tensor.grad_fn for tensor in results]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            waiting += [parent for parent, _ in node.next_functions]
