"""Checks of single arguments, such as counts, names, arrays and seeds, with their errors."""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import DDCError, ModelError, OptionError
from ddc_torch.solvers import SOLVERS, Solver
from ddc_torch.support.device_transfers import on_cpu
from ddc_torch.support.memory_limits import MOST_PLAYERS, MOST_REPEATS, MOST_TYPES, require_at_most


def as_float64(values: Any, title: str, finite: bool = True) -> Tensor:
    """Return a float64 copy on the CPU. `title` names the argument in an error."""
    try:
        if isinstance(values, Tensor):
            tensor = values.detach().to("cpu", torch.float64, copy=True)
        else:
            tensor = torch.from_numpy(np.array(on_cpu(values), dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{title} must be an array of numbers ({error}).") from None
    if finite and not bool(tensor.isfinite().all()):
        place = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ModelError(f"{title} must be finite, but entry {place} is {tensor[tuple(place)]}.")
    return tensor


def positive_integer(value: Any, title: str, error: type[DDCError] = ModelError) -> int:
    """Return the value as an int, after checking that it is a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise error(f"{title} must be a positive integer, not {value!r}.")
    return int(value)


def type_count(value: Any, title: str = "n_types", error: type[DDCError] = ModelError) -> int:
    """Check a number of unobserved types, and return it as an int."""
    return require_at_most(positive_integer(value, title, error), MOST_TYPES, title)


def player_count(value: Any, title: str) -> int:
    """Check a number of players. Far fewer fit in memory, but even their names would take long."""
    return require_at_most(positive_integer(value, title), MOST_PLAYERS, title)


def repeat_count(value: Any, title: str) -> int:
    """Check a number of draws, starts or replications, each an estimate or a solution."""
    return require_at_most(positive_integer(value, title, OptionError), MOST_REPEATS, title)


def positive_number(value: Any, title: str) -> float:
    """Return the value as a float, after checking that it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise OptionError(f"{title} is {value!r}. Give a positive number.")
    return float(value)


def find_name(
    name: Any, names: Sequence[str], title: str, error: type[DDCError] = ModelError
) -> int:
    """Return the position of `name` among `names`, or raise an error that lists them."""
    # An array would be compared entry by entry.
    if getattr(name, "ndim", 0) or name not in names:
        raise error(f"There is no {title} {name!r:.80}. Choose from {', '.join(map(repr, names))}.")
    return list(names).index(name)


def require_keywords(options: Iterable[str], title: str, *takers: Callable[..., Any]) -> None:
    """Refuse a further argument of `title` that none of the functions it is passed to takes."""
    known = [
        name
        for taker in takers
        for name, parameter in inspect.signature(taker).parameters.items()
        if parameter.default is not parameter.empty
    ]
    for name in options:
        find_name(name, [*dict.fromkeys(known)], f"further argument of {title} named", OptionError)


def distinct_names(names: Sequence[Any], title: str) -> tuple[str, ...]:
    """Return the names as text, after checking that none is repeated."""
    text = tuple(str(name) for name in names)
    repeated = [name for name, count in Counter(text).items() if count > 1]
    if repeated:
        raise ModelError(f"Two {title} are named {repeated[0]!r}. Give each its own name.")
    return text


def inner_steps(q: Any) -> float:
    """Return q, the number of solver steps, as a positive integer or `math.inf`."""
    if q in (math.inf, "inf"):
        return math.inf
    if isinstance(q, bool) or not isinstance(q, Integral) or int(q) < 1:
        raise OptionError(f"q is {q!r}. Give a positive integer, or math.inf for a full solve.")
    return int(q)


def named_solver(solver: Solver | str) -> Solver:
    """Return the solver with this name, or the given solver as it is."""
    if isinstance(solver, Solver):
        return solver
    find_name(solver, list(SOLVERS), "solver", OptionError)
    return SOLVERS[solver]()


def seeded(seed: Any) -> np.random.Generator:
    """Return a random generator for this seed, so that no global state is read or changed."""
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise OptionError(f"seed is {seed!r}. Give an integer, 0 or more.")
    return np.random.default_rng(int(seed))


def require_float64(theta: Tensor) -> None:
    """Refuse a model that was cast to a lower precision."""
    if theta.dtype != torch.float64:
        raise ModelError(
            f"The model is in {theta.dtype}, but likelihoods need float64. Build it again, and do "
            "not cast it: the solvers already use float32 where that is safe."
        )
