"""Networks and other trained tensors within a user's formulas."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


def networks_in(formula: Any) -> Iterator[nn.Module]:
    """The modules that a formula is, is a method of, or has as arguments of a `partial`.

    A copy of such a formula has copies of them. One that a closure calls cannot be copied with it.
    """
    if isinstance(formula, nn.Module):
        yield formula
    elif isinstance(formula, partial):
        for part in (formula.func, *formula.args, *formula.keywords.values()):
            yield from networks_in(part)
    elif isinstance(owner := getattr(formula, "__self__", None), nn.Module):
        yield owner


class ParameterWatch(TorchFunctionMode):
    """Notes whether any `nn.Parameter` is used. One that is frozen now may be trained later."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = (*args, *(kwargs or {}).values())
        self.seen |= any(isinstance(each, nn.Parameter) for each in given)
        return func(*args, **kwargs or {})


def leaves(results: Iterable[Tensor]) -> list[Tensor]:
    """The tensors that would get a gradient from these."""
    found = {id(tensor): tensor for tensor in results if tensor.requires_grad}
    waiting: list[Any] = [tensor.grad_fn for tensor in found.values()]
    found, seen = {key: tensor for key, tensor in found.items() if tensor.is_leaf}, set()
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            found[id(node.variable)] = node.variable
        waiting += [parent for parent, _ in node.next_functions]
    return list(found.values())
