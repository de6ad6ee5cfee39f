"""How often the default search reaches the best known likelihoods of two scanner panels.

python experiments/demand_seeds.py FOLDER_WITH_catsup.csv_AND_yogurt.csv [SEEDS]
"""

import sys
import warnings
from pathlib import Path

import ddc_torch as ddc

BEST = {
    "catsup": (-2143.4851, -2046.2736, -1985.2983),
    "yogurt": (-1159.3319, -1046.5052, -986.9424),
}


def main(folder: Path, n_seeds: int) -> None:
    """Print the number of seeds that reach each value, and any that end elsewhere."""
    warnings.simplefilter("ignore")
    for name, logliks in BEST.items():
        purchases = ddc.Purchases.from_wide(ddc.read_table(folder / f"{name}.csv"))
        for n_types, best in enumerate(logliks, 1):
            model, panel = ddc.demand.build(purchases, n_types, beta=0)
            found = {
                seed: ddc.estimate(model, panel, initial_state="conditional", seed=seed).loglik
                for seed in range(n_seeds)
            }
            others = {seed: round(x, 4) for seed, x in found.items() if abs(x - best) > 1e-3}
            hits = f"{n_seeds - len(others)} of {n_seeds}"
            print(f"{name}, M = {n_types}: {hits} reach {best}", others or "", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 50)
