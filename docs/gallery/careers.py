"""Schooling and jobs of the young men of Keane and Wolpin (1997), from their choices alone."""

import pandas as pd

import ddc_torch as ddc

S, jobs = ddc.states, ["white", "blue", "military"]
features = {f"c_{name}": lambda x, a, name=name: a[name] for name in ["school", *jobs]}
features["college"] = lambda x, a: a["school"] * (x.school >= 12)
features["graduate"] = lambda x, a: a["school"] * (x.school >= 16)
features["age_school"] = lambda x, a: a["school"] * (x.age - 16) / 10
features |= {f"edu_{job}": lambda x, a, job=job: a[job] * (x.school - 10) / 10 for job in jobs}
features |= {f"exp_{job}": lambda x, a, job=job: a[job] * x[job].log1p() for job in jobs}
counts = [S.Stock("school", 21, {"school": 1}), *(S.Stock(job, 25, {job: 1}) for job in jobs)]
model = ddc.Model(
    [S.Period("age", 16, 40), *counts],
    ["home", "school", *jobs],
    features,
    available=lambda x, a: (a != "school") | (x.school < 20),
    reachable_from={"age": 16, "school": range(7, 12)} | dict.fromkeys(jobs, 0),
    beta=0.9,
)
men = ddc.datasets.careers()
panel = ddc.Panel.from_frame(men, unit="person", time="age", action="choice", model=model)
result = ddc.estimate(model, panel)

reference = [0.781603, -2.378759, -1.586516, -3.303631, 0.654996, 2.196312, -6.376507]
reference += [3.871572, 1.069206, 1.522377, 1.103859, 1.214299, 2.080156, -12906.911732]
table = pd.DataFrame(
    {"Estimate": [*result.theta[0].tolist(), result.loglik], "Reference": reference},
    index=[*result.names, "log-likelihood"],
)
print(table)
result.plot_paths().savefig("careers.png", dpi=130)
