"""Which device a job computes on."""

from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from ddc_torch.errors import OptionError
from ddc_torch.support.device_transfers import require_float64_on
from ddc_torch.support.workers import device_in_turn

ONE_DEVICE = (
    "Only trainer=gradient shares one estimate among devices. Leave out trainer.devices and "
    "trainer.strategy. To use several GPUs, run a sweep: its workers take them in turn."
)


def job_device(accelerator: Any, devices: Any = None) -> torch.device:
    """Choose a job's device. Unless `devices` names it, a sweep's workers take them in turn."""
    synonyms = {"gpu": "cuda", "auto": "cuda" if torch.cuda.is_available() else "cpu"}
    device_type = synonyms.get(str(accelerator), str(accelerator))
    if device_type == "mps":
        require_float64_on(torch.device(device_type))
    if (
        device_type != "cpu"
        and not getattr(getattr(torch, device_type, None), "is_available", bool)()
    ):
        raise OptionError(
            f"trainer.accelerator is {accelerator!r}, which this machine does not have. Use cpu, "
            "cuda or auto."
        )
    if device_type != "cpu" and isinstance(devices, list) and len(devices) == 1:
        return torch.device(device_type, devices[0])
    if devices not in (None, 1):
        raise OptionError(ONE_DEVICE)
    job = OmegaConf.select(HydraConfig.get(), "job.num") if HydraConfig.initialized() else 0  # type: ignore[arg-type]
    return device_in_turn(torch.device(device_type), job or 0)
