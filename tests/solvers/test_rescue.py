import math

import pytest
import torch

from ddc_torch.solvers import Solution
from ddc_torch.solvers.rescue import Rescue


@pytest.mark.parametrize(
    ("rescue", "q", "left", "stalled", "goal"),
    [
        (Rescue(), 4, 0.9e-4, False, None),
        (Rescue(), 4, 0.9e-4, True, 1e-8),
        (Rescue(), math.inf, 0.9e-4, True, None),
        (Rescue(slow=0.3), 4, 0.2e-4, False, None),
        (Rescue(slow=0.3, fall=0.01), 4, 0.4e-4, False, 1e-6),
        (Rescue(slow=0.3, below=1e-5), 4, 0.4e-4, False, None),
    ],
)
def test_only_slow_or_stalled_steps_go_on(rescue, q, left, stalled, goal):
    calls = []

    def steps(start, q, tol):
        calls.append((q, tol))
        return Solution(start + 1, 1e-4, left if len(calls) == 1 else tol, 5, stalled)

    found = rescue.solve(steps, torch.zeros(()), q, 1e-8)
    assert calls[1:] == ([] if goal is None else [(math.inf, pytest.approx(goal))])
    assert (float(found.value), found.products) == (len(calls), 5 * len(calls))
    assert found.last_residual == pytest.approx(goal or left)
