"""A stand-in for a GPU: a device that computes on the CPU but is as strict as CUDA.

Importing this module installs the device and patches torch for good, so import it only in a
process of its own. It relies on private torch calls.
"""

import contextlib
import copy
import dataclasses
import functools
import sys
from collections import Counter

import torch
from torch import Tensor
from torch.utils import backend_registration

NAME = "standin"
TOTAL_BYTES = 16 * 2**30
FREE_BYTES = TOTAL_BYTES

_SYNCS = {
    *("_local_scalar_dense", "nonzero", "equal", "allclose", "bincount", "masked_select"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "unique_dim_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_NEVER_DETERMINISTIC = {"histc", "kthvalue", "put", "put_", "index_reduce", "index_reduce_"}
_NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_"),
    *("_unsafe_view", "_efficientzerotensor", "_has_same_storage_numel", "is_same_size"),
    "sparse_compressed_tensor",
}
_Key = torch._C.DispatchKey
_DATA = torch._C.TensorBase.data


class _DeviceModule(backend_registration._DummyBackendModule):
    def device_count(self):
        return 2

    def mem_get_info(self, device=None):
        return FREE_BYTES, TOTAL_BYTES

    def memory_reserved(self, device=None):
        return 0

    def memory_allocated(self, device=None):
        return 0

    def synchronize(self, device=None):
        pass

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


@dataclasses.dataclass
class Counts:
    syncs: int = 0
    kernels: int = 0
    by_kernel: Counter = dataclasses.field(default_factory=Counter)
    by_place: Counter = dataclasses.field(default_factory=Counter)


_open = []


@contextlib.contextmanager
def counting():
    """Count the kernels, and the times that the host would wait for the device. It can nest."""
    _open.append(Counts())
    try:
        yield _open[-1]
    finally:
        _open.pop()


def _count_kernel(name):
    for counts in _open if name not in _NO_KERNEL else ():
        counts.kernels += 1
        counts.by_kernel[name] += 1


def _count_sync():
    frame, place = sys._getframe(), "outside"
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] != "ddc_torch":
        frame = frame.f_back
    if frame:
        place = f"{frame.f_code.co_filename.rpartition('ddc_torch/')[2]}:{frame.f_lineno}"
    for counts in _open:
        counts.syncs += 1
        counts.by_place[place] += 1


class DeviceTensor(Tensor):
    """A shell that has the metadata, round a CPU tensor `_inner` that has the numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        # Torch turns these two keys off here, and kernels would then ignore lazy conjugation.
        exclude = torch._C._SetExcludeDispatchKeyGuard
        with exclude(_Key.Conjugate, False), exclude(_Key.Negative, False):
            if _is_composite(func):  # In inference mode, `item` and `to` arrive whole.
                return func._op_dk(_Key.CompositeImplicitAutograd, *args, **(kwargs or {}))
            return _run(func, args, kwargs or {})

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy(force=True)
        raise TypeError(
            f"can't convert {self.device} device type tensor to numpy. "
            "Use Tensor.cpu() to copy the tensor to host memory first."
        )

    def tolist(self):
        _count_sync()
        return self._inner.tolist()

    def data_ptr(self):
        return self._inner.data_ptr()

    def new_tensor(self, data, *, device=None, **options):
        # Torch would take the index from the current device, which here is always 0.
        return super().new_tensor(data, device=device or self.device, **options)

    def as_subclass(self, cls):
        alias = torch.ops.aten.alias(self)
        if not isinstance(alias, DeviceTensor):  # torch.func has put its own shell round it.
            return alias.as_subclass(cls)
        alias.__class__ = DeviceTensor if cls is Tensor else _on_device(cls)
        return alias

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("Only graph leaves support the deepcopy protocol.")
        _count_kernel("clone")
        state = copy.deepcopy(vars(self), memo)
        twin = _wrap(state["_inner"], self.device).requires_grad_(self.requires_grad)
        twin.__class__, twin.__dict__ = type(self), state
        if not isinstance(self, torch.nn.Parameter):
            twin.grad = copy.deepcopy(self.grad, memo)
        return twin

    def __reduce_ex__(self, protocol):
        # As on CUDA, the file holds a plain tensor whose storage names the device.
        _count_sync()
        self._inner.untyped_storage().stands_on = str(self.device)
        if isinstance(self, torch.nn.Parameter):
            return torch._utils._rebuild_parameter, (self.detach(), self.requires_grad, {})
        return self._inner.detach().requires_grad_(self.requires_grad).__reduce_ex__(protocol)

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else object.__format__(self, spec)

    def __repr__(self):
        _count_sync()
        return f"{repr(self._inner)[:-1]}, device='{self.device}')"


@functools.cache
def _on_device(cls):
    return type(cls.__name__, (cls, DeviceTensor), {})


@functools.cache
def _is_composite(func):
    name = func.name()
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    return torch._C._dispatch_has_kernel(name) and has(name, _Key.CompositeImplicitAutograd)


def _indexed(device):
    device = torch.device(device)
    if device.type == NAME and (device.index or 0) >= _DeviceModule().device_count():
        raise RuntimeError(f"invalid device ordinal: {device}")
    return torch.device(NAME, device.index or 0) if device.type == NAME else device


def _wrap(inner, device, like=None):
    """A shell for `inner`. That of a view is an inference tensor only if its base `like` is."""
    if like is not None and like.is_inference() != torch.is_inference_mode_enabled():
        with torch.inference_mode(like.is_inference()):
            return _wrap(inner, device)
    dense = inner.layout == torch.strided
    strides = {"strides": inner.stride(), "storage_offset": inner.storage_offset()} if dense else {}
    shell = Tensor._make_wrapper_subclass(
        DeviceTensor, inner.shape, dtype=inner.dtype, device=device, **strides
    )
    torch._C._set_conj(shell, inner.is_conj())
    torch._C._set_neg(shell, inner.is_neg())
    shell._inner = inner
    return shell


def _leaves(values):
    """An operator's arguments are at most lists, and torch's pytrees are slow."""
    return [x for value in values for x in (value if type(value) in (list, tuple) else [value])]


def _mapped(change, kind, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, kind, item) for item in value])
    return change(value) if isinstance(value, kind) else value


@functools.cache
def _facts(func):
    """Its name, its arguments' names, those that it writes, and whether it is a kernel."""
    schema = func._schema.arguments
    names, written = [each.name for each in schema], [each.name for each in schema if each.is_write]
    is_kernel = not func.is_view and torch.Tag.inplace_view not in func.tags
    return func.overloadpacket.__name__, names, written, is_kernel


def _common_device(name, args, kwargs, written):
    """The device that runs the operation. Mixing that CUDA refuses raises."""
    leaves = _leaves((*args, *kwargs.values()))
    if any(isinstance(each, torch.Generator) for each in leaves):
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    tensors = [each for each in leaves if isinstance(each, Tensor)]
    if name == "copy_":
        return args[0].device
    strict = [each for each in tensors if each.ndim or not each.is_cpu or name == "stack"] + written
    if name in _INDEXING:
        allowed = {id(index) for index in args[1] if index is not None and index.is_cpu}
        strict = [args[0], *(each for each in strict if id(each) not in allowed)]
    devices = {each.device for each in strict}
    if len(devices) > 1:
        raise RuntimeError(
            "Expected all tensors to be on the same device, but found at least two devices, "
            f"{' and '.join(sorted(map(str, devices)))}! (in {name})"
        )
    return _indexed(kwargs.get("device") or devices.pop())


def _waits(name, args, kwargs, device):
    """How often the host would wait. CUDA ends a blocking copy in either direction with a wait."""
    if name in ("copy_", "_to_copy"):
        source = args[name == "copy_"]
        blocking = not (kwargs.get("non_blocking") or any(args[2:]))
        return device.type == "cpu" or (blocking and isinstance(source, Tensor) and source.is_cpu)
    if name in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        masks = [i for i in indices if not i.is_cpu and i.dtype in (torch.bool, torch.uint8)]
        values = [each for each in args[2:3] if isinstance(each, Tensor) and not masks]
        return bool(masks) + sum(each.is_cpu for each in indices + values)
    return name in _SYNCS or (name == "repeat_interleave" and kwargs.get("output_size") is None)


def _require_deterministic(name, args, kwargs):
    """Refuse what CUDA refuses under `torch.use_deterministic_algorithms(True)`."""
    if name == "bincount":
        refused = len(args) > 1 and args[1] is not None
    elif name in ("cumsum", "cumsum_"):
        refused = (kwargs.get("dtype") or args[0].dtype).is_floating_point
    elif name in ("scatter_reduce", "scatter_reduce_"):
        refused = args[4] == "prod"
    else:
        refused = name in _NEVER_DETERMINISTIC or (name == "median" and len(args) > 1)
    if refused:
        raise RuntimeError(f"{name} does not have a deterministic implementation on {NAME}")


def _run(func, args, kwargs):
    name, names, written, is_kernel = _facts(func)
    if written:
        given = dict(zip(names, args, strict=False)) | kwargs
        written = [each for each in _leaves(map(given.get, written)) if isinstance(each, Tensor)]
    device = _common_device(name, args, kwargs, written)
    if is_kernel:
        _count_kernel(name)
    for _ in range(_waits(name, args, kwargs, device)):
        _count_sync()
    if torch.are_deterministic_algorithms_enabled():
        _require_deterministic(name, args, kwargs)
    if kwargs.get("device") is not None and device.type == NAME:
        kwargs = kwargs | {"device": torch.device("cpu")}
    inner = functools.partial(_mapped, lambda shell: shell._inner, DeviceTensor)
    out = func(*inner(args), **{key: inner(value) for key, value in kwargs.items()})
    same = {id(getattr(each, "_inner", each)): each for each in written}
    for shell in written:
        if isinstance(shell, DeviceTensor) and _shape(shell) != _shape(shell._inner):
            _DATA.__set__(shell, _wrap(shell._inner, shell.device, shell))
    if name.startswith("_foreach_"):  # These leave the version to the device's kernel.
        torch.autograd.graph.increment_version(written)

    def rewrap(result):
        if id(result) in same or device.type != NAME:
            return same.get(id(result), result)
        return _wrap(result, device, args[0] if func.is_view else None)

    return _mapped(rewrap, Tensor, out)


def _shape(tensor):
    return tensor.layout == torch.strided and (
        tensor.shape,
        tensor.stride(),
        tensor.storage_offset(),
    )


def _create(func, *args, device, **kwargs):
    _count_kernel(func.overloadpacket.__name__)
    # A zero tensor has no storage, which the kernels that run inside a shell need.
    make = torch.zeros if func is torch.ops.aten._efficientzerotensor.default else func
    return _wrap(make(*args, device="cpu", **kwargs), _indexed(device))


def _copy_from(source, target, non_blocking=False):
    return _run(torch.ops.aten.copy_.default, (target, source, non_blocking), {})


def _item(tensor):
    """`torch.tensor([x])` reads `x` with `__torch_dispatch__` turned off."""
    _count_kernel("_local_scalar_dense")
    _count_sync()
    return tensor._inner.item()


def _set_data(self, new):
    """`self.data = new`, which is how `Module.to` moves a parameter and keeps its identity."""
    arrives = isinstance(new, DeviceTensor)
    if arrives == isinstance(self, DeviceTensor):
        _DATA.__set__(self, new)
        if arrives:
            self._inner = new._inner.detach()
        return
    is_parameter, grad = isinstance(self, torch.nn.Parameter), self.grad
    other = new.detach().requires_grad_(self.requires_grad)
    torch._C._swap_tensor_impl(self, other)
    self.__class__, other.__class__ = type(other), type(self)
    if arrives:
        self._inner, self._is_param = other._inner, is_parameter
    else:
        other._inner = vars(self).pop("_inner")
        vars(self).pop("_is_param", None)
        self.__class__ = torch.nn.Parameter if is_parameter else Tensor
    if grad is not None:
        grad.data = grad.to(new)
        self.grad = grad


def _can_set_data(input, from_):  # torch._dynamo insists on these names.
    on_device = isinstance(input, DeviceTensor) or isinstance(from_, DeviceTensor)
    return on_device or torch._C._VariableFunctions._has_compatible_shallow_copy_type(input, from_)


def _run_backward(*args, **kwargs):
    # The engine has no thread for the second device, and a sync's place needs the caller's stack.
    # Setting this once would not do, because `inference_mode(False)` turns the threads on again.
    with torch.autograd.set_multithreading_enabled(False):
        return torch.autograd.graph._engine_run_backward(*args, **kwargs)


def _restore(storage, location):
    if not location.startswith(NAME):
        return None
    storage.stands_on = location
    return storage


def _rebuild_tensor(storage, *layout, rebuild=torch._utils._rebuild_tensor):
    tensor, location = rebuild(storage, *layout), _location(storage._untyped_storage)
    return tensor if location is None else _wrap(tensor, _indexed(location))


def _set_metadata(tensor, metadata, set_on=torch._utils.set_tensor_metadata):
    set_on(tensor, metadata)
    set_on(getattr(tensor, "_inner", tensor), metadata)


def _location(storage):
    return getattr(storage, "stands_on", None)


backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
DEVICE = torch.device(NAME, 0)

_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
_library.impl("_local_scalar_dense", _item, "PrivateUse1")
for _factory in (
    *("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step"),
    *("eye", "eye.m", "tril_indices", "triu_indices", "_efficientzerotensor"),
):
    _name, _, _overload = _factory.partition(".")
    _func = getattr(getattr(torch.ops.aten, _name), _overload or "default")
    _library.impl(_factory, functools.partial(_create, _func), "PrivateUse1")

Tensor.data = property(_DATA.__get__, _set_data)
torch._has_compatible_shallow_copy_type = _can_set_data
torch.serialization.register_package(0, _location, _restore)
torch._utils._rebuild_tensor = _rebuild_tensor
torch._utils.set_tensor_metadata = _set_metadata
torch.autograd._engine_run_backward = _run_backward
