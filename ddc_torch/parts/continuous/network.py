"""A user's network as the basis of the value function: what it is given, and copies of it.

A model owns one `BasisNetwork`, whose weights an optimiser may change at any time. A cloud is made
from `Features`, which hold those weights as they were.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.parts.continuous.region import Region
from ddc_torch.parts.states import Continuous, Variable
from ddc_torch.parts.user_formulas import FAILURES, call_on, failure
from ddc_torch.support.torch_modes import outside_transforms, underlying, without_autocast

_HALF_RANGE = 3.0
"""A variable that keeps to a range reaches as far as the normal ones mostly do."""


class BasisNetwork(nn.Module):
    """The `network`, which is given (x − centre) / scale for the continuous variables x."""

    centre: Tensor
    scale: Tensor
    is_scaled: Tensor
    """Whether those two are final. They never change afterwards, as training builds on them."""
    residual: float = math.nan
    """The Bellman equation's root mean squared residual, in the last call that trained it."""

    def __init__(self, network: nn.Module, n_variables: int) -> None:
        super().__init__()
        if any(map(nn.parameter.is_lazy, network.parameters())):
            raise ModelError("The basis has lazy layers. Call it once, so that they have weights.")
        self.network = network
        for name, value in (("centre", 0.0), ("scale", 1.0)):
            self.register_buffer(name, torch.from_numpy(np.full(n_variables, value)))
        self.register_buffer("is_scaled", torch.from_numpy(np.array(False)))

    @torch.no_grad()
    def scale_to(self, region: Region, is_final: bool) -> None:
        """Take the region's means and deviations, or its ranges, unless the scale is final."""
        if not self.is_scaled:
            self.centre.copy_(torch.from_numpy(region.centre))
            sizes = np.linalg.norm(region.root, axis=1) / np.where(region.bounded, _HALF_RANGE, 1)
            self.scale.copy_(torch.from_numpy(sizes))
            self.is_scaled.fill_(is_final)

    def forward(self, values: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the network's outputs at real values (rows, variables)."""
        outputs: Tensor = self.network(((values - self.centre) / self.scale).to(dtype))
        return outputs


def declared_network(variables: Sequence[Variable]) -> BasisNetwork | None:
    """Return the network that these variables name as their basis, if any does."""
    declared = [v.basis for v in variables if isinstance(v, Continuous) and v.basis is not None]
    if any(network is not declared[0] for network in declared):
        raise ModelError(
            "The continuous variables of a model share one basis, but they were given several "
            "networks. Give one, which reads them all."
        )
    return BasisNetwork(declared[0], len(continuous_names(variables))) if declared else None


def continuous_names(variables: Sequence[Variable]) -> list[str]:
    """List the continuous variables in the order of a network's input."""
    return [axis.name for v in variables for axis in getattr(v, "axes", ()) if axis.continuous]


class Features:
    """A copy of a basis on the CPU and in `eval` mode, which no training reaches.

    It computes in float64, unless the network itself casts its input.
    """

    def __init__(self, basis: BasisNetwork, names: Sequence[str], example: Tensor) -> None:
        """`example` has some values of the variables, (rows, variables)."""
        self._names = list(names)
        try:
            self._copy(basis, torch.float64)
            self.width = self.checked(example).shape[1]
        except ModelError:
            if all(weights.dtype != torch.float32 for weights in basis.parameters()):
                raise
            self._copy(basis, torch.float32)
            self.width = self.checked(example).shape[1]

    @without_autocast
    def __call__(self, values: Tensor, basis: BasisNetwork | None = None) -> Tensor:
        """Return the features (rows, width). Given the `basis`, they have its weights' gradient."""
        if basis is None:
            return call_on(values.device, self._module, values, self._dtype).double()
        weights = {name: self._plain(tensor) for name, tensor in basis.named_parameters()}
        arguments = (self._module, weights, (values, self._dtype))
        outputs: Tensor = call_on(values.device, torch.func.functional_call, *arguments)
        return outputs.double()

    def checked(self, values: Tensor) -> Tensor:
        """Return the features, or say what is wrong with the network."""
        remedy = (
            f"It is given a row for each case and a column for each of {self._names}, standardised "
            "to about mean 0 and deviation 1, or to a range of −3 to 3. It must return finite "
            "numbers, with a row for each case and a column for each feature."
        )
        try:
            features = self(values)
        except FAILURES as error:
            raise failure("The basis", error, remedy) from error
        if features.ndim != 2 or len(features) != len(values) or not features.shape[1]:
            shapes = f"{tuple(features.shape)} from {tuple(values.shape)}"
            raise ModelError(f"The basis makes the shape {shapes}. {remedy}")
        if not bool(features.isfinite().all()):
            raise ModelError(
                f"The basis gives values that are not finite. {remedy} If it was trained, lower "
                "the learning rate."
            )
        return features

    @outside_transforms()
    def are_those_of(self, basis: BasisNetwork) -> bool:
        """Say whether the basis still has the weights that were copied."""
        present, copied = _tensors(basis), _tensors(self._module)
        return present.keys() == copied.keys() and all(
            torch.equal(underlying(tensor).to(copied[name]), copied[name])
            for name, tensor in present.items()
        )

    def seed(self) -> int:
        """Return a number that nearly every step of training changes, and rounding does not."""
        return int(1e5 * sum(float(w.abs().sum()) for w in self._module.parameters())) % 2**31

    def _copy(self, basis: BasisNetwork, dtype: torch.dtype) -> None:
        self._dtype, scaling, memo = dtype, (basis.centre, basis.scale), {}
        for tensor in _tensors(basis).values():
            if (numbers := underlying(tensor)).shape != tensor.shape:
                raise ModelError("vmap cannot batch the weights of a basis. Loop over them.")
            is_scaling = any(tensor is each for each in scaling)
            memo[id(tensor)] = (numbers.cpu() if is_scaling else self._plain(numbers)).clone()
        self._module = copy.deepcopy(basis, memo).eval()

    def _plain(self, tensor: Tensor) -> Tensor:
        return tensor.cpu().to(self._dtype) if tensor.is_floating_point() else tensor.cpu()


def _tensors(module: nn.Module) -> Mapping[str, Tensor]:
    return dict(chain(module.named_parameters(), module.named_buffers()))
