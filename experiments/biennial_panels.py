"""What it costs to lose every second year, in simulated and in real careers.

`bias` compares summing over the gaps with leaving them out. `careers` compares the estimates from
the even and the odd ages of Keane and Wolpin's young men with those from all ages.

    python experiments/biennial_panels.py bias careers [--panels 20] [--types 1 2]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import ddc_torch as ddc

S = ddc.states
ROLES = {"unit": "unit", "time": "time", "action": "action"}


def experience() -> ddc.Model:
    """Two types who differ in their taste for work, and have one return to experience."""
    return ddc.Model(
        [S.Period("age", 1, 15), S.Stock("years", 16, {"work": 1})],
        ["home", "work"],
        {"taste": lambda x, a: a["work"], "returns": lambda x, a: a["work"] * x.years.log1p()},
        reachable_from={"age": 1, "years": 0},
        shared=["returns"],
        beta=0.9,
        theta=[[0.5, 0.3], [-1.5, 0.3]],
        pi=[0.6, 0.4],
    )


def biennial(panel: ddc.Panel, model: ddc.Model, missing: str | None = None) -> ddc.Panel:
    """Keep every second period."""
    frame = panel.to_frame(model)
    with warnings.catch_warnings(action="ignore", category=ddc.DataWarning):
        return ddc.Panel.from_frame(
            frame[frame.time % 2 == 0], **ROLES, model=model, missing=missing
        )


def with_empty_cells(panel: ddc.Panel, model: ddc.Model, seed: int) -> ddc.Panel:
    """Empty a fifth of the cells of each variable and of the action."""
    frame, columns = panel.to_frame(model), [*model.space.names, "action"]
    empty = np.random.default_rng([seed, 2]).random((len(frame), len(columns))) < 0.2
    frame[columns] = frame[columns].mask(empty)
    return ddc.Panel.from_frame(frame, **ROLES, model=model, missing="integrate")


def bias(arguments: argparse.Namespace) -> None:
    """Print the estimates of the return to experience, which is 0.3."""
    model, rows = experience(), []
    for seed in range(arguments.panels):
        whole = ddc.simulate(model, 1000, 15, seed=seed)
        panels = {"whole": whole, "summed": biennial(whole, model)}
        for name, panel in (panels | {"skip": biennial(whole, model, "skip")}).items():
            result = ddc.estimate(model, panel, progress=False)
            place = result.covariance_labels.index("returns")
            error = float(result.standard_errors()[place])
            rows.append((name, float(result.theta[0, 1]), error))
    table = pd.DataFrame(rows, columns=["panel", "estimate", "error"]).groupby("panel", sort=False)
    print(table.agg({"estimate": ["mean", "std"], "error": "mean"}).round(3))


def careers_model(n_types: int) -> ddc.Model:
    """The gallery's model of careers. Types differ in the constants."""
    jobs = ["white", "blue", "military"]
    features = {f"c_{name}": lambda x, a, name=name: a[name] for name in ["school", *jobs]}
    features["college"] = lambda x, a: a["school"] * (x.school >= 12)
    features["graduate"] = lambda x, a: a["school"] * (x.school >= 16)
    features["age_school"] = lambda x, a: a["school"] * (x.age - 16) / 10
    features |= {f"edu_{job}": lambda x, a, job=job: a[job] * (x.school - 10) / 10 for job in jobs}
    features |= {f"exp_{job}": lambda x, a, job=job: a[job] * x[job].log1p() for job in jobs}
    counts = [S.Stock("school", 21, {"school": 1}), *(S.Stock(job, 25, {job: 1}) for job in jobs)]
    return ddc.Model(
        [S.Period("age", 16, 40), *counts],
        ["home", "school", *jobs],
        features,
        available=lambda x, a: (a != "school") | (x.school < 20),
        reachable_from={"age": 16, "school": range(7, 12)} | dict.fromkeys(jobs, 0),
        shared=[name for name in features if not name.startswith("c_")] * (n_types > 1),
        n_types=n_types,
        beta=0.9,
    )


def careers(arguments: argparse.Namespace) -> None:
    """Print each design's estimates, and their distances from the whole panel's in its errors."""
    men, roles = ddc.datasets.careers(), {"unit": "person", "time": "age", "action": "choice"}
    even, stocks = men[men.age % 2 == 0], ["school", "white", "blue", "military"]
    asked = even.assign(**{name: even[name].where(even.age == 16) for name in stocks})
    designs = {
        "whole": (men, None),
        "even ages": (even, "integrate"),
        "even ages, skip": (even, "skip"),
        "even ages, no stocks": (asked, "integrate"),
    }
    for n_types in arguments.types:
        model, tables, start = careers_model(n_types), {}, {}
        for name in designs if n_types == 1 else list(designs)[:2]:
            frame, missing = designs[name]
            panel = ddc.Panel.from_frame(frame, **roles, model=model, missing=missing)
            began = time.process_time()
            result = ddc.estimate(model, panel, progress=False, **start)
            print(f"{name}: {panel.n_rows} rows, {time.process_time() - began:.1f} s", flush=True)
            start, table = start or {"init": result}, result.to_frame()[["estimate", "std_error"]]
            whole = tables.setdefault("whole", table)
            tables[name] = table.assign(distance=(table - whole).estimate / whole.std_error)
        print(pd.concat(tables, axis=1).round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=["bias", "careers"])
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--types", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for study in arguments.studies:
        {"bias": bias, "careers": careers}[study](arguments)
