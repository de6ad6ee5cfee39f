"""A model and a panel in a Lightning `Trainer` of your own."""

from ddc_torch.runs.training.data import PanelDataModule
from ddc_torch.runs.training.module import LikelihoodModule

__all__ = ["LikelihoodModule", "PanelDataModule"]
