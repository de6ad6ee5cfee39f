"""The M-step: Newton's method on the mixture logit that a design defines."""

from ddc_torch.estimation.m_step.curvature import Curvature, StepCurvature
from ddc_torch.estimation.m_step.design_products import DesignProducts
from ddc_torch.estimation.m_step.newton import Maximum, maximise
from ddc_torch.estimation.m_step.region import TrustRegion, free_directions

__all__ = [
    "Curvature",
    "DesignProducts",
    "Maximum",
    "StepCurvature",
    "TrustRegion",
    "free_directions",
    "maximise",
]
