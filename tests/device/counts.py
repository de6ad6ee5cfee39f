"""The table of docs/how-to/devices.md: host syncs and kernels on the stand-in device."""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from stand_in import DEVICE, counting

sys.path.append(str(Path(__file__).parents[1]))

from cases import neural_machine
from shock_cases import Case

import ddc_torch as ddc
from ddc_torch.api import prepare


def entry_exit():
    return ddc.models.EntryExit(n_grid=3)


def game():
    return ddc.models.EntryGame(1.0, n_firms=5, shifters=[])


def curved():
    def utility(theta, x, a):
        return -a.select([(1 + x.age) ** theta.power, theta.cost])

    age, first = ddc.states.Counter("age", 10, "new"), {"cost": 4.0, "power": 0.5}
    return ddc.Model([age], ["old", "new"], utility=utility, parameters=first, beta=0.9)


def nested():
    return Case("nest").model


def wage_offers():
    return Case("log wage").model


def outer_steps(model, **options):
    """Means over a run, of syncs and of kernels."""
    panel, found = ddc.simulate(model, 1000, 10), []
    job = prepare(model.to(DEVICE), panel, init=model, tol=1e-4, **options)
    while not job.done:
        with counting() as counts:
            job.advance()
        found.append((counts.syncs, counts.kernels))
    return np.mean(found, 0)


def minibatches(model, count=10, **options):
    """The same over those after the first."""
    panel, found = ddc.simulate(model, 20 * count, 5), []
    optimizer = torch.optim.SGD(model.to(DEVICE).parameters(), 1e-2)
    for units in np.arange(panel.n_units).reshape(count, -1):
        with counting() as counts:
            optimizer.zero_grad()
            (-model(panel.select(units), **options) / len(units)).backward()
            optimizer.step()
        found.append((counts.syncs, counts.kernels))
    return np.mean(found[1:], 0)


GIVEN = {"initial_state": "conditional"}
ROWS = {
    "Outer step: entry and exit, three types": (outer_steps, entry_exit, {}),
    "… conditional first state": (outer_steps, entry_exit, GIVEN),
    '… `"stationary_ml"`': (outer_steps, entry_exit, {"initial_state": "stationary_ml"}),
    "… Bellman, Newton, q = 4": (outer_steps, entry_exit, {"equation": "bellman", "q": 4}),
    "… continuous variables": (outer_steps, lambda: ddc.models.EntryExit(n_grid=None), {}),
    "Outer step: five-firm game, NPL": (outer_steps, game, {}),
    "… EPL": (outer_steps, game, {"equation": "epl"}),
    "Outer step: a nonlinear utility": (outer_steps, curved, {}),
    "Outer step: a nested logit": (outer_steps, nested, GIVEN),
    "Outer step: wage offers": (outer_steps, wage_offers, GIVEN),
    "Minibatch: entry and exit, q = 2": (minibatches, entry_exit, {"q": 2}),
    "… conditional first state, q = 2": (minibatches, entry_exit, GIVEN | {"q": 2}),
    "Minibatch: five-firm game": (minibatches, game, GIVEN),
    "Minibatch: a neural utility": (minibatches, neural_machine, GIVEN),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Work | Mean waits | Mean kernels |\n|---|--:|--:|")
    for name, (work, build, options) in ROWS.items():
        syncs, kernels = work(build(), **options)
        print(f"| {name} | {syncs:.1f} | {kernels:,.0f} |", flush=True)
