"""The M-step: Newton's method on the mixture logit that a design defines."""

from ddc_torch.estimation.m_step.curvature import Curvature, Moments
from ddc_torch.estimation.m_step.newton import Maximum, free_directions, maximise

__all__ = ["Curvature", "Maximum", "Moments", "free_directions", "maximise"]
