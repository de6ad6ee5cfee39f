"""What torch is doing around a call: derivatives of either mode, `torch.func`, and autocast.

`requires_grad` shows only reverse mode, and not even that under `vmap`. The private calls of torch
that tell the rest are all in this file.
"""

import copy
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

from ddc_torch.errors import filtering

P = ParamSpec("P")
T = TypeVar("T")
M = TypeVar("M", bound=nn.Module)

_FORWARD_MODE = threading.RLock()
"""Held around `torch.func.jvp`: torch has one level of tangents for all threads."""
_GLOBAL_GENERATOR = threading.RLock()
"""Held while it is forked. Re-entrant, because a user's trainer may itself estimate."""

_is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor
in_transform: Callable[[], bool] = torch._C._are_functorch_transforms_active


def transformed(tensor: Tensor) -> bool:
    """Return whether a tensor carries a tangent, or belongs to a transform of `torch.func`."""
    if forward_ad._current_level >= 0 and not _is_wrapped(tensor):
        return forward_ad.unpack_dual(tensor).tangent is not None
    return _is_wrapped(tensor)


def in_any_transform() -> bool:
    """Return whether a tensor can be `transformed` here."""
    return forward_ad._current_level >= 0 or in_transform()


def tracked(tensor: Tensor) -> bool:
    """Return whether a derivative may be taken through this tensor."""
    return tensor.requires_grad or transformed(tensor)


def only_where(keep: Tensor, values: Tensor, other: float) -> Tensor:
    """Return `values.where(keep, other)`. On the CPU, seeing that all are kept is much quicker."""
    readable = keep.is_cpu and not in_transform()
    return values if readable and bool(keep.all()) else values.where(keep, other)


def underlying(tensor: Tensor) -> Tensor:
    """Return a tensor's plain numbers. Under `vmap` they are the whole batch's."""
    tensor = tensor.detach()
    while _is_wrapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def kept(tensor: Tensor) -> Tensor | None:
    """Return a tensor's numbers in a form that outlives any mode, or None under `vmap`."""
    plain = underlying(tensor)
    if plain.shape != tensor.shape:
        return None
    if not plain.is_inference():
        return plain
    with torch.inference_mode(False):
        return plain.clone()


def untracked(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Apply `function` to the inputs' plain numbers, with no derivative.

    It may branch on them and work in place. Under `vmap` it is called for each member.
    """
    inputs = tuple(tensor.detach() for tensor in inputs)
    if in_any_transform():
        return _Untracked.apply(function, *inputs)  # type: ignore[no-any-return]
    with torch.no_grad():
        return function(*inputs)


def one_by_one(apply: Callable[..., Tensor], info: Any, dims: Any, *inputs: Any) -> Any:
    """Apply a function to each member of a batch, as the `vmap` rule where it has no other."""

    def member(k: int) -> list[Any]:
        return [x if at is None else x.select(at, k) for x, at in zip(inputs, dims, strict=True)]

    return torch.stack([apply(*member(k)) for k in range(info.batch_size)]), 0


class _Untracked(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        # A copy, as the function may return one of its inputs.
        return inputs[0](*inputs[1:]).detach().clone()  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> None:
        return None

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return one_by_one(_Untracked.apply, *arguments)


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Leave `torch.func` for work on constants, which inside it cannot become NumPy arrays."""
    with temporarily_clear_interpreter_stack() if in_transform() else nullcontext():
        yield


@contextmanager
def outer_tangents(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Keep an enclosing `jvp`'s tangents in a `Function.jvp`, where torch would drop them."""
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(tensor).primal for tensor in saved]


def forward_slope(function: Callable[[Tensor], Tensor], point: Tensor, change: Tensor) -> Tensor:
    """Return the derivative at `point` in the direction of `change`."""
    with _FORWARD_MODE:
        _load_forward_mode()
        slope: Tensor = torch.func.jvp(function, (point,), (change,))[1]
    return slope


@functools.cache
def _load_forward_mode() -> None:
    """Use forward mode once in silence: at first torch warns of its own `torch.jit.script`."""
    with filtering, warnings.catch_warnings(), outside_transforms():
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        one = torch.ones((), device="cpu")
        torch.func.jvp(torch.neg, (one,), (one,))


def without_autocast(function: Callable[P, T]) -> Callable[P, T]:
    """Turn off autocast, which would make the solvers' float32 products 16-bit ones."""

    @functools.wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch._C._is_any_autocast_enabled():
            return function(*args, **kwargs)
        with torch._C._DisableAutocast():
            return function(*args, **kwargs)

    return exact


@contextmanager
def seeded_torch(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for a user's layers and distributions, which draw on them.

    They are put back afterwards. All threads share them, so one thread enters at a time.
    """
    others = [] if device.type == "cpu" else [device]
    with _GLOBAL_GENERATOR, torch.random.fork_rng(others, device_type=device.type), device:
        torch.default_generator.manual_seed(seed)
        for each in others:
            state = torch.Generator(each).manual_seed(seed).get_state()
            torch.get_device_module(each).set_rng_state(state, each)
        yield


def tracked_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return those parameters and buffers of a module through which a derivative may be taken."""
    named = chain(
        module.named_parameters(remove_duplicate=False),
        module.named_buffers(remove_duplicate=False),
    )
    return {name: tensor for name, tensor in named if tracked(tensor)}


def rebound(module: M, tensors: Mapping[str, Tensor]) -> M:
    """Return a module that has these tensors by their dotted names, and shares all else."""
    other = object.__new__(type(module))
    vars(other).update(vars(module))
    for store in ("_parameters", "_buffers"):
        vars(other)[store] = {k: tensors.get(k, v) for k, v in vars(module)[store].items()}
    vars(other)["_modules"] = parts = copy.copy(module._modules)
    for name, part in parts.items():
        inner = {k[len(name) + 1 :]: v for k, v in tensors.items() if k.startswith(f"{name}.")}
        parts[name] = None if part is None else rebound(part, inner)
    return other


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Keep a tensor as a parameter if it is one, and otherwise as a buffer."""
    if hasattr(module, name):
        delattr(module, name)
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


def copied(module: M, memo: dict[int, Any]) -> M:
    """Copy a module deeply, also with buffers that were computed from a parameter."""
    for tensor in module._buffers.values():
        if tensor is not None and not tensor.is_leaf and id(tensor) not in memo:
            memo[id(tensor)] = tensor.detach().clone()
    other = memo[id(module)] = object.__new__(type(module))
    other.__setstate__(copy.deepcopy(module.__getstate__(), memo))
    return other


def shallow_copy(module: M) -> M:
    """Return a module that shares this one's buffers and children, but may be given others."""
    other = object.__new__(type(module))
    vars(other).update(vars(module), _modules={**module._modules}, _buffers={**module._buffers})
    return other


def requiring_grad(**arguments: Any) -> tuple[str, ...]:
    """Return the names of those arguments that hold a tensor which requires a gradient."""

    def any_in(value: Any) -> bool:
        if isinstance(value, Mapping | list | tuple):
            return any(map(any_in, value.values() if isinstance(value, Mapping) else value))
        return isinstance(value, Tensor) and tracked(value)

    return tuple(name for name, value in arguments.items() if any_in(value))
