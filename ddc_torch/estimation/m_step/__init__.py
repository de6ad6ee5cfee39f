"""The M-step: Newton's method on the mixture logit that a design defines."""

from ddc_torch.estimation.m_step.curvature import Curvature
from ddc_torch.estimation.m_step.moments import Moments
from ddc_torch.estimation.m_step.newton import Maximum, maximise
from ddc_torch.estimation.m_step.region import free_directions

__all__ = ["Curvature", "Maximum", "Moments", "free_directions", "maximise"]
