"""Equilibria of the five-firm game of Aguirregabiria and Mira (2007)."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ddc_torch as ddc

solutions = {
    competition: ddc.solve(ddc.models.EntryGame(competition, n_firms=5, shifters=[]))
    for competition in (1, 2, 4)
}

# State 0 is the smallest market, with no firm in it. Action 1 is to be active.
table = pd.DataFrame(
    {
        "Solved, RC = 1": solutions[1].ccp[0, :, 0, 1],
        "Published, RC = 1": [0.1107, 0.1240, 0.1391, 0.1562, 0.1754],
        "Solved, RC = 2": solutions[2].ccp[0, :, 0, 1],
        "Published, RC = 2": [0.08636, 0.09753, 0.1105, 0.1258, 0.1437],
    },
    index=[f"firm {firm}" for firm in range(1, 6)],
)
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
for place, (competition, solution) in enumerate(solutions.items()):
    shares = solution.shares[0, :, 1]
    label = f"RC = {competition}: {shares.sum():.4f} firms"
    axes.bar(np.arange(1, 6) + 0.27 * (place - 1), shares, 0.27, label=label)
axes.set(
    xlabel="firm, by falling fixed cost", ylabel="long-run share of periods active", ylim=(0, 1)
)
axes.legend()
figure.savefig("five_firms.png", dpi=130)
