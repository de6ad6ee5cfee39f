"""The life cycles of the benchmark and the tests, each with its panel."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch.distributions import Normal

import ddc_torch as ddc

S = ddc.states
JOBS = ["white", "blue", "military"]


def careers(data_dir: Path, last_age: int, **options: Any) -> tuple[ddc.Model, ddc.Panel]:
    """Keane and Wolpin's young men, with logit shocks."""
    return _with_young_men(data_dir, career_model(last_age, features=career_features(), **options))


def career_features() -> dict[str, Any]:
    """The linear utility of school and of each job."""
    features = {f"c_{k}": lambda x, a, k=k: a[k] for k in ["school", *JOBS]}
    features["college"] = lambda x, a: a["school"] * (x.school >= 12)
    features["graduate"] = lambda x, a: a["school"] * (x.school >= 16)
    features["age_school"] = lambda x, a: a["school"] * (x.age - 16) / 10
    features |= {f"edu_{k}": lambda x, a, k=k: a[k] * (x.school - 10) / 10 for k in JOBS}
    features |= {f"exp_{k}": lambda x, a, k=k: a[k] * x[k].log1p() for k in JOBS}
    return features


def careers_with_parameters(data_dir: Path, count: int) -> tuple[ddc.Model, ddc.Panel]:
    """Careers to age 40 with the first so many of its features, and of waves in the state.

    A wave is bounded and takes both signs at every age, so the young men's choices identify it.
    """
    features, rng = career_features(), np.random.default_rng(0)

    def wave(x: Any, a: Any, action: str, frequencies: list[float]) -> Any:
        terms = zip(frequencies, ("age", "school", *JOBS), strict=True)
        return a[action] * sum(frequency * x[name] for frequency, name in terms).cos()

    for k in range(count - len(features)):
        action, frequencies = ["school", *JOBS][k % 4], rng.uniform(-3, 3, 5).tolist()
        features[f"wave_{k}"] = partial(wave, action=action, frequencies=frequencies)
    features = dict(list(features.items())[:count])
    return _with_young_men(data_dir, career_model(40, features=features))


def careers_with_wages(data_dir: Path, last_age: int) -> tuple[ddc.Model, ddc.Panel]:
    """The same, where a job pays a constant and a multiple of its mean log wage."""

    def log_wage(theta: Any, x: Any, job: str) -> Any:
        returns = theta[f"edu_{job}"] * (x.school - 10) / 10 + theta[f"exp_{job}"] * x[job].log1p()
        return theta[f"w_{job}"] + returns

    def utility(theta: Any, x: Any, a: Any) -> Any:
        school = theta.c_school + theta.age_school * (x.age - 16) / 10
        school = school + theta.college * (x.school >= 12) + theta.graduate * (x.school >= 16)
        jobs = [theta[f"c_{k}"] + theta.alpha * (log_wage(theta, x, k) - 9) for k in JOBS]
        return a.select([0.0, school, *jobs])

    def wage(theta: Any, x: Any, a: Any) -> Normal:
        mean = sum(a[k] * log_wage(theta, x, k) for k in JOBS)
        return Normal(mean, sum(a[k] * theta[f"sigma_{k}"] for k in JOBS))

    names = [*(f"c_{k}" for k in ["school", *JOBS]), "college", "graduate", "age_school"]
    names += [f"{part}_{k}" for part in ("w", "edu", "exp", "sigma") for k in JOBS] + ["alpha"]
    first = {name: float(name.startswith("sigma")) for name in names}
    options = {"utility": utility, "parameters": first, "outcomes": {"log_wage": wage}}
    return _with_young_men(data_dir, career_model(last_age, **options))


def career_model(last_age: int, **options: Any) -> ddc.Model:
    """The states and the choices of a career. `options` give its utility."""
    states = [S.Period("age", 16, last_age), S.Stock("school", 21, {"school": 1})]
    return ddc.Model(
        states + [S.Stock(k, last_age - 15, {k: 1}) for k in JOBS],
        ["home", "school", *JOBS],
        beta=0.9,
        available=lambda x, a: (a["school"] == 0) | (x.school < 20),
        reachable_from={"age": 16, "school": range(7, 12)} | dict.fromkeys(JOBS, 0),
        **options,
    )


def _with_young_men(data_dir: Path, model: ddc.Model) -> tuple[ddc.Model, ddc.Panel]:
    frame = ddc.read_table(data_dir / "careers" / "careers.csv")
    frame["log_wage"] = np.log(frame["wage"])
    return model, ddc.Panel.from_frame(
        frame, unit="person", time="age", action="choice", model=model
    )


def route_transitions() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grids of mileage and of routes, and each route's matrix for an engine that is kept."""
    mileage, route = np.linspace(0, 25, 201), np.linspace(0.25, 1.25, 101)
    beyond = np.exp(-route[:, None, None] * np.maximum(mileage - mileage[:, None], 0))
    keep = beyond - np.pad(beyond[..., 1:], ((0, 0), (0, 0), (0, 1)))
    return mileage, route, keep


def bus_routes(data_dir: Path, seen: bool, beta: Any = 0.9) -> tuple[ddc.Model, ddc.Panel]:
    """The design of Arcidiacono and Miller, whose brand is `seen` or else a type."""
    mileage, route, keep = route_transitions()
    moves = [keep, np.broadcast_to(keep[:, :1], keep.shape)]
    states = [S.Period("period", 1, 20), S.Controlled("mileage", moves, mileage, given=["route"])]
    states += [S.Trait("route", route), *[S.Trait("brand", [0, 1])] * seen]
    features = {"constant": lambda x, a: a["keep"], "mileage": lambda x, a: a["keep"] * x.mileage}
    options = {"n_types": 2, "shared": ["mileage"]}
    if seen:
        features["brand"], options = lambda x, a: a["keep"] * x.brand, {}
    model = ddc.Model(states, ["keep", "replace"], features, beta=beta, **options)
    file = data_dir / "bus_routes" / "bus_routes.csv"
    return model, ddc.Panel.from_file(file, unit="bus", time="period", action="choice", model=model)
