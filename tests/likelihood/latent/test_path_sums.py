"""The mean and the covariance of a sum along hidden paths, against a list of all paths."""

import itertools

import numpy as np
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.latent.forward_backward import Paths
from ddc_torch.likelihood.latent.path_sums import PathSums

TIMES = {
    "unbalanced": [[0, 1, 2], [5], [0, 1, 2, 3, 4], [1, 2]],
    "gaps": [[0, 2, 3], [5], [0, 1, 4, 5], [1, 2]],
    "one period": [[0], [1]],
}


@pytest.mark.parametrize("begun", [False, True])
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_against_every_path(times, size, begun):
    rng = np.random.default_rng(size)
    hidden = ddc.states.Markov("h", np.full((size, size), 1 / size), hidden=True)
    model = ddc.Model([hidden], ["a", "b"], {"c": lambda x, a: a["b"] * x.h}, beta=0.5)
    unit = torch.tensor([k for k, own in enumerate(times) for _ in own])
    panel = ddc.simulate(model, len(times), 6)
    time = torch.tensor([*itertools.chain(*times)])
    panel = type(panel)(
        unit, time, 0 * unit, 0 * unit[:, None], panel.unit_ids, panel.row_labels[: len(unit)]
    )
    hidden = Sample(model, panel).hidden
    layout, chain = hidden.nodes, hidden.chain
    table = torch.tensor(rng.dirichlet(np.ones(size), (2, *chain.shape[:2])))
    table[:, 0] = table[:, 0, :1].clone()
    densities = torch.tensor(rng.normal(size=(2, size, len(unit))))
    nodes = torch.tensor(rng.normal(size=(2, 4, size, len(unit))))
    edges = torch.tensor(rng.normal(size=(2, 4, *chain.shape)))
    edges[:, [0, 2]], mass = 0, torch.tensor(rng.uniform(size=(2, len(times))))

    means, total = torch.zeros(2, 4, len(times)).double(), torch.zeros(2, 4, 4).double()
    for kind, own in itertools.product(range(2), range(len(times))):
        rows, chances, values = layout.place[unit.numpy() == own], [], []
        for path in itertools.product(range(size), repeat=len(rows)):
            moves = [*zip(chain.matrix_of_row[rows].tolist(), (0, *path), path, strict=False)][
                begun:
            ]
            log = densities[kind, path, rows].sum() + sum(table[kind][m].log() for m in moves)
            chances.append(log)
            values.append(
                nodes[kind][:, path, rows].sum(1)
                + sum(edges[kind, :, k, i, j] for k, i, j in moves)
            )
        chances, values = torch.stack(chances).softmax(0), torch.stack(values)
        means[kind, :, own] = chances @ values
        centred = values - chances @ values
        total[kind] += mass[kind, own] * (centred.T * chances) @ centred

    paths = Paths(layout, chain, densities, table.log().flatten(1), begun)
    sums = PathSums(nodes, paths, edges.flatten(2), [1, 3])
    assert_close(sums.covariance(mass), total, 1e-12)
    assert_close(sums.means(), means, 1e-12)
