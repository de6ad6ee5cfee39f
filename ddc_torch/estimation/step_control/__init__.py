"""How far θ moves in a step. The rule is in `control.py`, and its two models beside it."""

from ddc_torch.estimation.step_control.control import Apart, StepControl, StepMemory

__all__ = ["Apart", "StepControl", "StepMemory"]
