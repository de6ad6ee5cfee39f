"""The check of a column of wages: what it names, and what it leaves alone."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ddc_torch as ddc
from ddc_torch.errors import IdentificationError, PanelError
from ddc_torch.shocks import Normal, Wage

ROLES = {"unit": "id", "time": "year", "action": "job"}
CHAIN = ddc.states.Markov("z", [[0.7, 0.3], [0.3, 0.7]])


def jobs(paid=("part", "full"), home=1.0, error=0.1, logs=False):
    wage = Wage("log_wage", lambda theta, x: theta.level + theta.slope * x.z, error, logs=logs)
    shocks = Normal([home, *[ddc.Free(0.4)] * len(paid)], wages=dict.fromkeys(paid, wage))
    features, first = {"leisure": lambda x, a: a["home"]}, {"level": 0.0, "slope": 0.0}
    return ddc.Model([CHAIN], ["home", *paid], features, beta=0.5, parameters=first, shocks=shocks)


def survey(wages=None, size=1500):
    """Return rows that go through home, part time and full time in turn."""
    rows, rng = np.arange(size if wages is None else len(wages)), np.random.default_rng(0)
    wages = rng.normal(8.9 + 0.6 * (rows % 3), 0.4) if wages is None else wages
    job = np.array(["home", "part", "full"])[rows % 3]
    columns = {"id": rows // 5, "year": rows % 5, "z": rows // 3 % 2, "job": job}
    return pd.DataFrame(columns | {"log_wage": np.where(job == "home", np.nan, wages)})


def read(frame, model=None):
    """Return the panel, and the messages of all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        panel = ddc.Panel.from_frame(frame, **ROLES, model=model or jobs())
    return panel, [str(each.message) for each in caught]


def without_model(frame):
    numbered = frame.assign(job=frame.job.map({"home": 0, "part": 1, "work": 1, "full": 2}))
    return ddc.Panel.from_frame(numbered, **ROLES, state="z", outcomes=["log_wage"])


def spoilt(values, count=1, frame=None):
    frame = survey() if frame is None else frame.copy()
    frame.loc[frame.index[frame.log_wage.notna()][5 : 5 + count], "log_wage"] = values
    return frame


@pytest.mark.parametrize(
    ("values", "count"),
    [
        (0.0, 1),
        (-99.0, 1),
        (2.3, 1),
        (np.log(999_999), 1),
        (np.linspace(1.7, 2.6, 5), 5),
        (np.linspace(1.7, 2.6, 200), 200),
        (np.log(999_999), 133),
        (np.log(750_000), 133),
        (0.0, 133),
        (0.0, 700),
    ],
)
def test_stray_wages_are_named_once_at_reading(values, count):
    panel, (message,) = read(spoilt(values, count))
    assert message.startswith(f"column 'log_wage' is {np.ravel(values)[0]:g} in row 8 (id 1")
    assert "leave it empty" in message and (count == 1 or f"{count} such rows" in message)
    assert [(f.code, f.count) for f in panel.check(jobs()).findings] == [("stray_wage", count)]


def test_an_action_with_few_wages_is_judged_by_the_others():
    frame = spoilt(0.0)
    frame.loc[(frame.job == "full") & (frame.index > 12), "log_wage"] = np.nan
    assert "is 0 in row 8" in read(frame)[1][0]


@pytest.mark.parametrize("count", [1, 300, 900])
def test_dollars_among_logs_are_refused(count):
    frame = spoilt(21_500.0 + 10 * np.arange(count), count)
    with pytest.raises(PanelError, match=r"column 'log_wage' is .* natural log"):
        read(frame)
    panel = without_model(frame)
    with pytest.raises(PanelError, match=r"column 'log_wage' is .* natural log"):
        ddc.estimate(jobs(), panel, callback=pytest.fail)


SOUND = {
    "normal": lambda rng, n: rng.normal(9.5, 0.4, n),
    "student": lambda rng, n: 9.5 + 0.3 * rng.standard_t(5, n),
    "laplace": lambda rng, n: rng.laplace(9.5, 0.5, n),
    "a rare type": lambda rng, n: rng.normal(9 + 3.0 * (rng.random(n) < 0.02), 0.1),
    "types and ages": lambda rng, n: rng.normal(rng.choice([8, 9.5], n) + rng.random(n), 0.2),
    "around 0": lambda rng, n: rng.normal(0, 0.5, n).round(1),
    "around 2": lambda rng, n: np.r_[0.0, 0.0, rng.normal(2, 0.4, n)],
    "whole dollars": lambda rng, n: np.log(np.ceil(rng.lognormal(2, 0.7, n))),
    "top code": lambda rng, n: rng.laplace(10, 0.4, n).clip(max=np.log(99_999)),
    "minimum wage": lambda rng, n: rng.normal(0.3, 0.5, n).clip(min=0),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_wages_are_read_silently(name):
    rng, model = np.random.default_rng(0), jobs()
    for size in (15, 60, 600, 6000):
        assert read(survey(SOUND[name](rng, size)), model)[1] == []


@pytest.mark.usefixtures("data_dir")
def test_keane_and_wolpins_wages_are_read_silently_and_slips_among_them_are_not():
    men = ddc.datasets.careers().dropna(subset="wage")
    model, rows = jobs(["white", "blue", "military"]), np.arange(len(men))
    columns = {"id": rows, "year": 0, "z": 0, "job": men.choice.astype(str).to_numpy()}
    frame = pd.DataFrame(columns | {"log_wage": np.log(men.wage.to_numpy())})
    frame.loc[len(frame)] = [len(frame), 0, 0, "home", np.nan]
    assert read(frame, model)[1] == []
    for value, count in ((0.0, 1), (2.0, 4), (np.log(999_999), 1)):
        assert f"is {value:g} in row 5" in read(spoilt(value, count, frame), model)[1][0]


@pytest.mark.parametrize("value", [0.0, 9.1])
def test_a_wage_at_home_is_refused_at_reading_as_by_the_likelihood(value):
    frame = survey().fillna({"log_wage": value})
    words = f"log wage {value:g} in row 0 .*500 such rows.*the choice is 'home'"
    with pytest.raises(PanelError, match=words):
        read(frame)
    with pytest.raises(PanelError, match=words):
        jobs()(without_model(frame))


def simulated(model):
    truth = model.with_parameters({"leisure": 0.5, "level": 0.3, "slope": 0.4})
    frame = ddc.simulate(truth, 150, 4).to_frame(model)
    return frame.rename(columns=ROLES)


@pytest.mark.parametrize("with_model", [False, True])
def test_a_stray_wage_warns_once_and_leads_the_findings(with_model):
    model = jobs(["work"], error=ddc.Free(0.1), logs=True)
    frame = spoilt(-20.0, frame=simulated(model))
    with warnings.catch_warnings(record=True, action="always") as caught:
        panel = (
            ddc.Panel.from_frame(frame, **ROLES, model=model)
            if with_model
            else without_model(frame)
        )
        result = ddc.estimate(model, panel, max_iter=30)
    assert sum("is -20 in row" in str(each.message) for each in caught) == 1
    first, *others = result.findings
    assert (first.code, first.data["column"], first.count) == ("stray_wage", "log_wage", 1)
    (vanished,) = [finding.message for finding in others if finding.code == "vanishing_shock"]
    assert vanished.endswith("wages in 'log_wage' can cause this, so correct them first.")


def test_a_minimum_wage_of_one_is_no_code():
    frame = simulated(model := jobs(["work"], logs=True))
    assert (frame.log_wage < 0).sum() > 15
    panel, _ = read(frame.assign(log_wage=frame.log_wage.clip(lower=0)), model)
    assert not ddc.estimate(model, panel, initial_state="conditional").findings


@pytest.mark.parametrize(("paid", "where"), [(["work"], ""), (["a", "b"], " with action 'a'")])
def test_a_refusal_names_the_wages_that_are_never_seen(paid, where):
    frame = simulated(model := jobs(paid, home=ddc.Free(1.0), error=ddc.Free(0.1), logs=True))
    frame.loc[frame.job == paid[0], "log_wage"] = np.nan
    with pytest.raises(IdentificationError, match=f"'log_wage' is empty in every row{where}\\. "):
        ddc.estimate(model, read(frame, model)[0])


@pytest.mark.thorough
@pytest.mark.parametrize(("bonus", "codes"), [(0.0, []), (0.8, ["impossible_wage"])])
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_wage_that_nobody_would_accept_is_named(bonus, codes):
    def two_jobs(bonus):
        offer = ddc.shocks.Wage("log_wage", lambda theta, x: theta.level)
        return ddc.Model(
            [ddc.states.Period("age", 1, 2)],
            ["farm", "mill"],
            {"bonus": lambda x, a: a["mill"]},
            parameters=["level"],
            fixed={"bonus": bonus},
            shocks=ddc.shocks.Normal(0.5, wages={"farm": offer, "mill": offer}),
            beta=0.9,
        )

    panel = ddc.simulate(two_jobs(0.0), n_units=100, n_periods=2, seed=0, start={"age": 1})
    result = ddc.estimate(two_jobs(bonus), panel)
    assert [finding.code for finding in result.findings] == codes
    outcome = ddc.counterfactual(result, theta={"level": 0.1}, kind=None)
    assert ("nobody would accept" in str(outcome)) == bool(codes)
    frame = panel.to_frame(two_jobs(0.0))
    too_low = (frame.action == "farm") & (np.exp(frame.log_wage) < bonus)
    assert sum(finding.data["count"] for finding in result.findings) == too_low.sum()
