"""Schooling, jobs and wages of the young men of Keane and Wolpin (1997), with logit shocks."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch.distributions import Normal

import ddc_torch as ddc

S, jobs = ddc.states, ["white", "blue", "military"]


def mean_wage(theta, x, job):
    returns = theta[f"edu_{job}"] * (x.school - 10) / 10 + theta[f"exp_{job}"] * x[job].log1p()
    return theta[f"w_{job}"] + returns


def utility(theta, x, a):
    school = theta.c_school + theta.age_school * (x.age - 16) / 10
    school = school + theta.college * (x.school >= 12) + theta.graduate * (x.school >= 16)
    work = [theta[f"c_{job}"] + theta.alpha * (mean_wage(theta, x, job) - 9) for job in jobs]
    return a.select([0.0, school, *work])


def log_wage(theta, x, a):
    mean = sum(a[job] * mean_wage(theta, x, job) for job in jobs)
    return Normal(mean, sum(a[job] * theta[f"sigma_{job}"] for job in jobs))


names = ["c_school", "college", "graduate", "age_school", "alpha"]
names += [f"{part}_{job}" for part in ("c", "w", "edu", "exp", "sigma") for job in jobs]
model = ddc.Model(
    [S.Period("age", 16, 40), S.Stock("school", 21, {"school": 1})]
    + [S.Stock(job, 25, {job: 1}) for job in jobs],
    ["home", "school", *jobs],
    utility=utility,
    outcomes={"log_wage": log_wage},
    parameters={name: float(name.startswith("sigma")) for name in names},
    available=lambda x, a: (a != "school") | (x.school < 20),
    reachable_from={"age": 16, "school": range(7, 12)} | dict.fromkeys(jobs, 0),
    beta=0.9,
)
men = ddc.datasets.careers().assign(log_wage=lambda frame: np.log(frame.wage))
panel = ddc.Panel.from_frame(men, unit="person", time="age", action="choice", model=model)
result = ddc.estimate(model, panel, tol=1e-5)

reference = {"alpha": 4.990735, "college": 0.710902, "edu_white": 0.852297, "edu_blue": 0.296518}
reference |= {"exp_white": 0.219073, "exp_blue": 0.257951, "sigma_white": 0.487515}
table = result.to_frame(None).loc[[*reference], ["estimate"]].set_axis(["Estimate"], axis=1)
table["Reference"] = pd.Series(reference)
table.loc["log-likelihood"] = result.loglik, -16147.267310
print(table)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
men["fitted"] = result.predict().outcomes["log_wage"].to_numpy()
for job, rows in men.dropna().groupby("choice"):
    means = rows.groupby("age")[["log_wage", "fitted"]].mean().loc[18:]
    (line,) = axes.plot(means.fitted, label=job)
    axes.plot(means.log_wage, "o", color=line.get_color())
axes.set(xlabel="age", ylabel="mean log wage, seen and fitted")
axes.legend()
figure.savefig("wages.png", dpi=130)
