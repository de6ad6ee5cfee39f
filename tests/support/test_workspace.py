"""Memory is used again, but never while anything refers to it."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cases import assert_close, firms

import ddc_torch as ddc
from ddc_torch.support import workspace

LIKE, SHAPE = torch.zeros((), dtype=torch.float64), (4, workspace.SMALLEST)


@pytest.fixture(autouse=True)
def own_blocks(monkeypatch):
    monkeypatch.setattr(workspace, "_blocks", [])


def test_a_block_comes_back_only_when_its_last_view_is_gone():
    first = workspace.empty(SHAPE, LIKE).fill_(1)
    place, row = first.data_ptr(), first[1].numpy()
    del first
    other = workspace.empty(SHAPE, LIKE).fill_(2)
    assert other.data_ptr() != place and row.min() == row.max() == 1
    del row
    assert workspace.empty(SHAPE, LIKE).data_ptr() == place
    assert place % 64 == 0


def test_its_tensors_are_ordinary():
    tensor = workspace.into(torch.add, torch.zeros(SHAPE, dtype=torch.float64), 3.0)
    for other in (copy.deepcopy(tensor), pickle.loads(pickle.dumps(tensor))):
        assert torch.equal(other, torch.full_like(tensor, 3))
    weight = torch.ones(SHAPE, dtype=torch.float64, requires_grad=True)
    loss = workspace.into(torch.mul, weight, tensor).sum()
    del tensor
    workspace.empty(SHAPE, LIKE).fill_(7)
    assert torch.equal(torch.autograd.grad(loss, weight)[0], torch.full_like(weight, 3))


def test_a_job_keeps_its_memory_until_it_ends(monkeypatch):
    monkeypatch.setattr(workspace, "_KEPT_BYTES", 0)
    with workspace.job():
        held = [workspace.empty(SHAPE, LIKE) for _ in range(3)]
        del held
        held = [workspace.empty(SHAPE, LIKE) for _ in range(2)]
        assert len(workspace._blocks) == 3
        del held
        # Another size takes the place of idle blocks.
        workspace.empty((2, *SHAPE), LIKE)
        assert len(workspace._blocks) == 2
    assert workspace._blocks == []


def test_threads_do_not_share_a_block():
    def work(number):
        tensors = (workspace.empty(SHAPE, LIKE).fill_(number) for _ in range(20))
        return all(bool((tensor == number).all()) for tensor in tensors)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(8)))


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (firms(z=ddc.states.AR1("z", 0.6, n=160)), {}),
        (ddc.models.EntryExit(finite_dependence=False, n_grid=3, n_types=2), {}),
        (ddc.models.EntryGame(1.0, n_firms=4, shifters=[ddc.states.AR1("z", 0.6, n=9)]), {}),
        (ddc.models.EntryGame(1.0, n_firms=3), {"equation": "epl"}),
    ],
)
def test_no_number_depends_on_it(model, options, monkeypatch):
    """Every array takes the path of a large one, and finds NaN where it was not written."""
    panel = ddc.simulate(model, 600, 5)

    def numbers():
        result = ddc.estimate(model, panel, n_starts=1, tol=1e-8, **options)
        return torch.cat([result.theta.flatten(), result.standard_errors()])

    def spoiled(size, taken=workspace._taken):
        (block := taken(size)).fill(255)
        return block

    expected = numbers()
    monkeypatch.setattr(workspace, "SMALLEST", 8)
    monkeypatch.setattr(workspace, "_taken", spoiled)
    assert_close(numbers(), expected, 1e-6)


@pytest.mark.thorough
def test_compiled_code_makes_its_own_tensors():
    def doubled(tensor):
        return workspace.into(torch.mul, tensor, 2) + workspace.empty(SHAPE, tensor).zero_()

    values = torch.arange(4 * workspace.SMALLEST, dtype=torch.float64).view(SHAPE)
    assert torch.equal(torch.compile(doubled, backend="eager")(values), 2 * values)
    assert not workspace._blocks
