"""Transitions as linear operators on the last dimension, each with its adjoint."""

from ddc_torch.operators.base import Operator
from ddc_torch.operators.convert import as_operator
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.discretise import rouwenhorst, tauchen
from ddc_torch.operators.identity import Identity
from ddc_torch.operators.kronecker import Kronecker
from ddc_torch.operators.product import Product
from ddc_torch.operators.sparse import Sparse
from ddc_torch.operators.stack import Stack
from ddc_torch.operators.stochastic import check_stochastic

__all__ = [
    "Dense",
    "Identity",
    "Kronecker",
    "Operator",
    "Product",
    "Sparse",
    "Stack",
    "as_operator",
    "check_stochastic",
    "rouwenhorst",
    "tauchen",
]
