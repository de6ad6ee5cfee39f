"""How often BIC and AIC find the three types of the entry and exit design.

python experiments/number_of_types.py --replications 20
"""

import argparse

import pandas as pd

import ddc_torch as ddc


def run(replications: int, max_types: int) -> None:
    """Print each replication's choices, and their counts."""
    model = ddc.models.EntryExit(beta=0.95)
    solution, rows = ddc.solve(model), []
    for seed in range(replications):
        panel = ddc.simulate(solution, n_units=5000, n_periods=20, seed=seed)
        table = ddc.select_types(model, panel, max_types, tol=1e-3).table
        converged = table[table.converged]
        row = {"seed": seed, "bic": converged.bic.idxmin(), "aic": converged.aic.idxmin()}
        row["bic margin"] = round(float(table.bic.drop(3).min() - table.bic[3]), 1)
        row["unconverged"] = len(table) - len(converged)
        rows.append(row)
        print(*(f"{name} {value}" for name, value in row.items()), sep=", ", flush=True)
    counts = pd.DataFrame(rows)[["bic", "aic"]].apply(pd.Series.value_counts)
    print(counts.fillna(0).astype(int).rename_axis("types chosen").to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--max-types", type=int, default=4)
    arguments = parser.parse_args()
    run(arguments.replications, arguments.max_types)
