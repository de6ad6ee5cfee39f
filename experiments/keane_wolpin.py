"""The models of Keane and Wolpin (1994) and of their basic model of 1997, with normal shocks.

The published values are read from respy's tables, in the folder that DDC_TORCH_DATA names.
As a script, it estimates each set of 1994 on a simulated panel:

    python experiments/keane_wolpin.py [one two three]
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import ddc_torch as ddc

S, Normal, Wage = ddc.states, ddc.shocks.Normal, ddc.shocks.Wage
JOBS = ["white", "blue", "military"]


def table(name):
    """Return one of respy's tables of parameters, indexed by category and name."""
    path = Path(os.environ["DDC_TORCH_DATA"], "keane_wolpin", f"{name}.csv")
    return pd.read_csv(path, index_col=[0, 1]).value


def occupations(which, points="auto"):
    """Return the model of 1994 at its parameters of set "one", "two" or "three".

    Its first values know nothing of those, except for which correlations are zero.
    """
    values, actions = table(f"kw_94_{which}"), ["a", "b", "edu", "home"]
    terms = {
        "constant": lambda x: 1.0,
        "exp_edu": lambda x: x.edu,
        "exp_a": lambda x: x.a,
        "exp_a_square": lambda x: x.a**2,
        "exp_b": lambda x: x.b,
        "exp_b_square": lambda x: x.b**2,
    }

    def offer(job):
        return Wage(
            "log_wage", lambda theta, x: sum(theta[f"{job}_{k}"] * f(x) for k, f in terms.items())
        )

    features = {
        "school": lambda x, a: a["edu"],
        "college": lambda x, a: a["edu"] * (x.edu >= 12),
        "return": lambda x, a: a["edu"] * (1 - x.in_school),
        "home": lambda x, a: a["home"],
    }
    theta = dict(zip(features, [*values["nonpec_edu"], *values["nonpec_home"]], strict=True))
    theta |= {f"{job}_{k}": values[f"wage_{job}", k] for job in "ab" for k in terms}
    corr = np.eye(4).tolist()
    for (j, one), (k, other) in ((p, q) for p in enumerate(actions) for q in enumerate(actions)):
        if j < k and (value := values["shocks_sdcorr", f"corr_{other}_{one}"]):
            corr[j][k] = corr[k][j] = ddc.Free(0.0)
            theta[f"corr.{one}.{other}"] = value
    theta |= {f"sd.{action}": values["shocks_sdcorr", f"sd_{action}"] for action in actions}
    first = {f"{job}_{k}": 9.0 * (k == "constant") for job in "ab" for k in terms}
    model = ddc.Model(
        [
            S.Period("period", 1, 40),
            S.Stock("a", 40, {"a": 1}),
            S.Stock("b", 40, {"b": 1}),
            S.Stock("edu", 21, {"edu": 1}),
            S.Rule("in_school", [0, 1], lambda x, a: a["edu"]),
        ],
        actions,
        features,
        parameters=first | {"school": 10_000.0, "home": 10_000.0},
        shocks=Normal(
            ddc.Free([0.3, 0.3, 10_000, 10_000]), corr, {job: offer(job) for job in "ab"}, points
        ),
        available=lambda x, a: (a != "edu") | (x.edu < 20),
        reachable_from={"period": 1, "a": 0, "b": 0, "edu": 10, "in_school": 1},
        beta=values["delta", "delta"],
    )
    return model.with_parameters(theta)


def recovered(which, n_units=1000):
    """Estimate a set of 1994 on a simulated panel, and return the result with a table."""
    model = occupations(which)
    result = ddc.estimate(model, ddc.simulate(model, n_units, 40, seed=0), tol=1e-4, progress=False)
    frame = result.to_frame("hessian").filter(regex="^(estimate|se|std_error)$")
    frame.insert(0, "true", model.theta[0].tolist())
    frame["z"] = (frame.estimate - frame.true) / frame.iloc[:, -1]
    return result, frame


def white(theta, x):
    own = theta.white_white * x.white + theta.white_square * x.white**2 / 100
    other = theta.white_blue * x.blue + theta.white_military * x.military
    return theta.white + theta.white_school * x.school + own + other


def blue(theta, x):
    own = theta.blue_blue * x.blue + theta.blue_square * x.blue**2 / 100
    other = theta.blue_white * x.white + theta.blue_military * x.military
    return theta.blue + theta.blue_school * x.school + own + other


def military(theta, x):
    own = theta.military_military * x.military + theta.military_square * x.military**2 / 100
    return theta.military + theta.military_school * x.school + own


def young_men(last_age=65, n_types=4, beta=None, points="auto"):
    """Return the basic model of 1997, with first values that know nothing of the estimate."""
    features = {
        "school": lambda x, a: a["school"],
        "college": lambda x, a: a["school"] * (x.school >= 12),
        "graduate": lambda x, a: a["school"] * (x.school >= 16),
        "home": lambda x, a: a["home"],
    }
    names = dict.fromkeys(features, 0.0) | {"school": 10_000.0, "home": 10_000.0}
    for job in JOBS:
        names |= {job: 9.0, f"{job}_school": 0.0, f"{job}_square": 0.0}
        names |= {f"{job}_{other}": 0.0 for other in JOBS if job != "military" or other == job}
    corr = [
        [ddc.Free(0.0) if j != k and max(j, k) < 3 else float(j == k) for k in range(5)]
        for j in range(5)
    ]
    means = zip(JOBS, (white, blue, military), strict=True)
    wages = {job: Wage("log_wage", mean, error=ddc.Free(0.3)) for job, mean in means}
    model = ddc.Model(
        [S.Period("age", 16, last_age), S.Stock("school", 21, {"school": 1})]
        + [S.Stock(job, last_age - 15, {job: 1}) for job in JOBS],
        [*JOBS, "school", "home"],
        features,
        parameters=names,
        shocks=Normal(ddc.Free([0.3, 0.3, 0.3, 10_000, 10_000]), corr, wages, points),
        available=lambda x, a: (a != "school") | (x.school < 20),
        reachable_from={"age": 16, "school": range(7, 12)} | dict.fromkeys(JOBS, 0),
        beta=ddc.Free(0.8) if beta is None else beta,
        n_types=n_types,
        type_covariates=["ten_years"] * (n_types > 1),
    )
    return model.constrain(
        shared=[n for n in model.names if n not in ("white", "blue", "school", "home")]
    )


def at_given_values(model, name):
    """Return the model of 1997 at the values of "kw_97_basic" or "kw_97_basic_respy"."""
    values, theirs = table(name), {"white": "white_collar", "blue": "blue_collar"}
    long = {job: theirs.get(job, job) for job in [*JOBS, "school", "home"]}

    def by_type(category):
        return values[category, "constant"] + np.array(
            [0, *(values[category, f"type_{m}"] for m in (1, 2, 3))]
        )

    theta = {"beta": values["delta", "delta"]} if model.estimates_beta else {}
    theta |= {"college": values["nonpec_school", "hs_graduate"]}
    theta |= {"graduate": values["nonpec_school", "co_graduate"]}
    theta |= {action: by_type(f"nonpec_{action}") for action in ("school", "home")}
    theta |= {f"sd.{action}": values["shocks_sdcorr", f"sd_{long[action]}"] for action in long}
    for job in JOBS:
        wage = values[f"wage_{long[job]}"]
        theta[job] = wage["constant"] if job == "military" else by_type(f"wage_{long[job]}")
        theta[f"{job}_square"] = wage[f"exp_{long[job]}_square"]
        theta |= {f"{job}_{k}": wage[f"exp_{long[k]}"] for k in long if f"exp_{long[k]}" in wage}
        theta[f"error.{job}"] = values["meas_error", f"sd_{long[job]}"]
        for other in JOBS[JOBS.index(job) + 1 :]:
            keys = (f"corr_{long[job]}_{long[other]}", f"corr_{long[other]}_{long[job]}")
            theta[f"corr.{job}.{other}"] = values["shocks_sdcorr"].reindex(keys).sum()
    logits = torch.tensor([[0.0, 0.0], *(values[f"type_{m}"].tolist() for m in (1, 2, 3))]).double()
    return model.with_parameters(theta, logits[:, 0].softmax(0), logits.diff(dim=1))


def panel_of(model):
    """Return the young men's panel for the model of 1997."""
    men = ddc.datasets.careers().assign(log_wage=lambda frame: np.log(frame.wage))
    return ddc.Panel.from_frame(men, unit="person", time="age", action="choice", model=model)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["one", "two", "three"]:
        started = time.process_time()
        result, frame = recovered(name)
        seconds = time.process_time() - started
        print(f"Set {name}: converged {result.converged}, in {seconds:.0f} CPU seconds with errors")
        print(result.approximation, frame.round(4).to_string(), sep="\n", flush=True)
