"""The basic model of Keane and Wolpin (1997): wage offers, correlated normal shocks, four types."""

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

import ddc_torch as ddc

S, Free, jobs = ddc.states, ddc.Free, ["white", "blue", "military"]
counted = {"white": jobs, "blue": jobs, "military": ["military"]}


def offer(job):
    def mean(theta, x):
        own = theta[f"{job}_school"] * x.school + theta[f"{job}_square"] * x[job] ** 2 / 100
        return theta[job] + own + sum(theta[f"{job}_{k}"] * x[k] for k in counted[job])

    return ddc.shocks.Wage("log_wage", mean, error=Free(0.3))


features = {
    "school": lambda x, a: a["school"],
    "college": lambda x, a: a["school"] * (x.school >= 12),
    "graduate": lambda x, a: a["school"] * (x.school >= 16),
    "home": lambda x, a: a["home"],
}
first = {"school": 10_000.0, "home": 10_000.0}
for job in jobs:
    first |= {job: 9.0} | {f"{job}_{k}": 0.0 for k in ["school", "square", *counted[job]]}
shocks = ddc.shocks.Normal(
    sd=Free([0.3, 0.3, 0.3, 10_000, 10_000]),
    corr={pair: Free(0.0) for pair in combinations(jobs, 2)},
    wages={job: offer(job) for job in jobs},
)
model = ddc.Model(
    [S.Period("age", 16, 65), S.Stock("school", 21, {"school": 1})]
    + [S.Stock(job, 50, {job: 1}) for job in jobs],
    [*jobs, "school", "home"],
    features,
    parameters=first,
    shocks=shocks,
    available=lambda x, a: (a != "school") | (x.school < 20),
    reachable_from={"age": 16, "school": range(7, 12)} | dict.fromkeys(jobs, 0),
    beta=Free(0.8),
    n_types=4,
    type_covariates=["ten_years"],
)
model = model.constrain(shared=set(model.names) - {"white", "blue", "school", "home"})
men = ddc.datasets.careers().assign(log_wage=lambda frame: np.log(frame.wage))
panel = ddc.Panel.from_frame(men, unit="person", time="age", action="choice", model=model)
result = ddc.estimate(model, panel, tol=1e-3)

subsidy = ddc.counterfactual(
    result,
    utility=lambda theta, x, a: 2000.0 * a["school"] * (x.school >= 12) * (x.school < 16),
    n_periods=15,
    measures={"schooling": lambda x, a: x.school, "graduates": lambda x, a: x.school >= 16},
    kind=None,
)
shown = ["beta", "white_school", "blue_school", "sd.white", "sd.blue", "error.white", "error.blue"]
table = result.to_frame(None).loc[shown, ["estimate"]].set_axis(["Estimate"], axis=1)
table.loc["log-likelihood"] = result.loglik
for measure in ("schooling", "graduates"):
    table.loc[f"{measure} at 30"] = subsidy.path.loc[(measure, 14), "before"]
    table.loc[f"{measure}, with the subsidy"] = subsidy.path.loc[(measure, 14), "after"]
print(table)

figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
wages = result.fit_outcomes(by="age").loc["log_wage"].loc[jobs].query("units >= 20")
for axes, fit in ((left, result.fit_paths(by="age")), (right, wages)):
    for action in (name for name in model.actions if name in fit.index):
        (line,) = axes.plot(fit.predicted[action], label=action)
        axes.plot(fit.observed[action], "o", color=line.get_color(), markersize=4)
left.set(xlabel="age", ylabel="share of the men")
right.set(xlabel="age", ylabel="mean accepted log wage")
left.legend()
figure.savefig("keane_wolpin.png", dpi=130)
