"""Slopes from the transposed backward pass, against forward mode."""

import pytest
import torch

from ddc_torch.parts.user_formulas import transposed_slopes
from ddc_torch.support.torch_modes import forward_slope

X = torch.linspace(-1, 2, 6, dtype=torch.float64)
POINTS = [*torch.tensor([[[0.5], [1.5]], [[2.0], [0.3]]], dtype=torch.float64)]


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (a * X).exp() / b,
        lambda a, b: (a * X).softmax(1).cumsum(1) * b,
        lambda a, b: torch.where(X > 0, (a * X).sqrt(), b),
        lambda a, b: a * X,
    ],
)
def test_the_slopes_are_those_of_forward_mode(function):
    (a, b), ones = POINTS, torch.ones_like(POINTS[0])
    in_a = forward_slope(lambda at: function(at, b), a, ones)
    in_b = forward_slope(lambda at: function(a, at), b, ones)
    torch.testing.assert_close(transposed_slopes(function, POINTS, ones), [in_a, in_b])


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, weights):
        return 2 * ctx.saved_tensors[0] * weights.detach()


def test_forward_mode_is_left_what_a_transposition_would_lose():
    one, trained = torch.ones(()), torch.ones((), requires_grad=True)
    assert transposed_slopes(lambda a, b: a * b + Square.apply(a), POINTS, one) is None
    assert transposed_slopes(lambda a, b: a * b * trained, POINTS, one) is None
    assert transposed_slopes(torch.mul, [POINTS[0] * trained, POINTS[1]], one) is None
