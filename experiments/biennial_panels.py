"""What it costs to lose every second year, in simulated and in real careers.

`bias` compares summing over the gaps with leaving them out. `careers` compares the estimates from
the even ages of Keane and Wolpin's young men with those from all ages. It then does the same for
men who are simulated from that fit, for whom the model is true.

    python experiments/biennial_panels.py bias careers [--panels 20] [--types 1 2]
"""

import argparse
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


def biennial(
    panel: ddc.Panel, model: ddc.Model, missing: str | None = None, recalled: bool = True
) -> ddc.Panel:
    """Keep every second period. Unless experience is `recalled`, only its first value is seen."""
    frame = panel.to_frame(model)
    frame["years"] = frame.years.where(recalled | (frame.time == 0))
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


def compare(men: pd.DataFrame, model: ddc.Model) -> ddc.Result:
    """Print the estimates from even ages, and return the whole panel's, which they begin at.

    Their distances from that are in their own standard errors.
    """
    before = men.groupby("unit").action.shift().dropna()
    print(f"{(men.action[before.index] == before).mean():.1%} repeat the last year's choice")
    even, stocks = men[men.time % 2 == 0], ["school", "white", "blue", "military"]
    unasked = even.assign(**{name: even[name].where(even.time == 0) for name in stocks})
    designs = {"summed": (even, "integrate"), "skip": (even, "skip")}
    whole = ddc.estimate(model, ddc.Panel.from_frame(men, **ROLES, model=model), progress=False)
    tables = {"whole": (first := whole.to_frame()[["estimate", "std_error"]])}
    for name, (frame, missing) in (designs | {"no stocks": (unasked, "integrate")}).items():
        panel = ddc.Panel.from_frame(frame, **ROLES, model=model, missing=missing)
        table = ddc.estimate(model, panel, init=whole, progress=False).to_frame()[first.columns]
        tables[name] = table.assign(distance=(table - first).estimate / table.std_error)
    table = pd.concat(tables, axis=1)
    table.loc["largest"] = table.filter(like="distance").abs().max()
    print(table.round(2).to_string(na_rep=""), flush=True)
    return whole


def careers(arguments: argparse.Namespace) -> None:
    """Compare on the real men, and on simulated ones who are seen for as long."""
    men = ddc.datasets.careers()
    men = men.assign(unit=men.groupby("person").ngroup(), time=men.age - 16, action=men.choice)
    for n_types in arguments.types:
        print(f"\n{n_types} type(s), real men")
        fit = compare(men, model := careers_model(n_types))
        start = fit.panel.state[fit.panel.first_rows]
        lives = ddc.simulate(fit.model, len(start), men.time.max() + 1, start=start, seed=0)
        print(f"\n{n_types} type(s), simulated men")
        compare(lives.to_frame(model).merge(men[["unit", "time"]]), model)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=["bias", "careers"])
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--types", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for study in arguments.studies:
        {"bias": bias, "careers": careers}[study](arguments)
