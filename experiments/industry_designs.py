"""Industries of anonymous firms: the benchmark's two designs, and how far their size can go.

    python experiments/industry_designs.py entry 50 200 400
    python experiments/industry_designs.py ladder 6 8 10

For each largest number of firms it simulates 1,000 markets over ten years, and times the default
search by EPL with its standard errors.
"""

import argparse
import time
import warnings

import numpy as np
import timing
import torch

import ddc_torch as ddc


def market_size(n_sizes: int) -> ddc.states.Markov:
    """A size from 1 upwards, which moves one step either way with a chance of 0.1 each."""
    steps = 0.1 * (np.eye(n_sizes, k=1) + np.eye(n_sizes, k=-1))
    return ddc.states.Markov("size", steps + np.diag(1 - steps.sum(1)), range(1, n_sizes + 1))


def identical_firms(most: int = 50, n_types: int = 1) -> ddc.Model:
    """Entry and exit with five market sizes, which hold from about a fifth to a half of `most`."""

    def operates(x, a):
        return a["stay"] * (1 - x.entrant)

    features = {
        "profit": lambda x, a: operates(x, a) * x.size * most / (most + 10 * x.rivals()),
        "fixed_cost": lambda x, a: -operates(x, a),
        "entry_cost": lambda x, a: -a["stay"] * x.entrant,
    }
    return ddc.Model(
        [market_size(5)],
        ["leave", "stay"],
        features,
        terminal=["leave"],
        firms=ddc.Firms(most, entrants=max(most // 10, 2)),
        beta=0.95,
        theta=[[0.6, 0.4, 2.0], [1.2, 0.4, 2.0]][:n_types],
    )


def two_kinds_of_market() -> ddc.Model:
    """At most twelve identical firms, in markets of two types that hold six and nine on average."""
    return identical_firms(12, n_types=2)


def net_changes(panel: ddc.Panel, model: ddc.Model) -> ddc.Panel:
    """The panel that is left where only each period's number of firms is seen."""
    counts = panel.to_counts(model).drop(columns=["exits", "entries"])
    with warnings.catch_warnings():
        # The limit on firms often binds, but it is the true one.
        warnings.filterwarnings("ignore", ".*raise most")
        return ddc.Panel.from_counts(counts, unit="unit", time="time", firms="firms", model=model)


def rung_moves(n_rungs: int, success: float, decay: float = 0.2) -> np.ndarray:
    """A firm climbs one rung with the chance `success`, and apart from that may slip one."""
    rungs, matrix = np.arange(n_rungs), np.zeros((n_rungs, n_rungs))
    for step, chance in ((1, success * (1 - decay)), (-1, (1 - success) * decay)):
        matrix[rungs, (rungs + step).clip(0, n_rungs - 1)] += chance
    return matrix + np.diag(1 - matrix.sum(1))


def quality_ladder(most: int = 8, n_rungs: int = 5) -> ddc.Model:
    """Firms share a market of three sizes by their quality, in which they may invest."""

    def operates(x, a):
        return (1 - a["leave"]) * (1 - x.entrant)

    def share(x):
        return x.quality / (1 + x.quality + x.rivals(lambda rival: rival.quality))

    moves = [rung_moves(n_rungs, success) for success in (0.0, 0.0, 0.6)]
    quality = ddc.states.Controlled("quality", moves, range(1, n_rungs + 1), each_player=True)
    features = {
        "profit": lambda x, a: operates(x, a) * x.size * share(x),
        "fixed_cost": lambda x, a: -operates(x, a),
        "entry_cost": lambda x, a: -(1 - a["leave"]) * x.entrant,
        "investment": lambda x, a: -a["invest"],
    }
    return ddc.Model(
        [quality, market_size(3)],
        ["leave", "wait", "invest"],
        features,
        terminal=["leave"],
        firms=ddc.Firms(most, entrants=2, at=2),
        beta=0.9,
        theta=[0.35 * most, 1.0, 2.5, 1.0],
    )


def markets(model: ddc.Model, n_markets: int = 1000) -> tuple[ddc.Model, ddc.Panel]:
    return model, ddc.simulate(model, n_markets, 10)


def main() -> None:
    designs = {"entry": identical_firms, "ladder": quality_ladder}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("design", choices=designs)
    parser.add_argument("most", type=int, nargs="+")
    arguments = parser.parse_args()
    for most in arguments.most:
        model, panel = markets(designs[arguments.design](most))
        began = time.perf_counter()
        result = ddc.estimate(
            model, panel, equation="epl", initial_state="conditional", progress=False
        )
        estimated = time.perf_counter()
        scores = (result.theta[0] - model.theta[0].detach()) / result.standard_errors()
        print(
            f"{most} firms, {model.n_states:,} states, {panel.n_rows:,} choices, "
            f"{torch.get_num_threads()} threads: estimate {estimated - began:.1f} s "
            f"(converged {result.converged}), errors {time.perf_counter() - estimated:.1f} s, "
            f"{timing.peak_gigabytes():.1f} GB, largest |z| {float(scores.abs().max()):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
