"""Models and panels that several test files share."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import ddc_torch as ddc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC_FILES = (
    r"rust_bus|clubstore_county|ptrans|catsup\.csv|yogurt\.csv|margarine|ketchup_|careers"
)
PUBLIC_DATA = PUBLIC_FILES + r"|datasets|experiment=(bus_engine|club_stores|cinemas|brand_choice)"
RELEASES = [file.parent for file in sorted(ROOT.glob("tests/fixtures/*/signatures.json"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def small_mixture(data_dir, **options):
    """The model, the panel and the expected results by treatment of the first state."""
    folder = data_dir / "small_mixture"
    spec = json.loads((folder / "model.json").read_text())
    options = {"n_types": 2} | options
    model = ddc.LinearModel(spec["features"], spec["transitions"], spec["beta"], **options)
    frame = pd.read_csv(folder / "panel.csv")
    panel = ddc.Panel.from_frame(frame, unit="id", time="t", state="x", action="a")
    return model, panel, json.loads((folder / "expected.json").read_text())


def buses(data_dir, groups=(4,), **options):
    frame = pd.read_csv(data_dir / "bus_engine" / "rust_bus.csv")
    frame = frame[frame.group.isin(groups) & (frame.in_sample == 1)]
    increments = np.bincount(frame.increment.astype(int)) / len(frame)
    panel = ddc.Panel.from_frame(
        frame, unit="bus_id", time="period", state="state", action="replace"
    )
    return ddc.models.BusEngine(increments=increments, **options), panel


def club_stores(data_dir):
    folder = data_dir / "club_stores"
    model = ddc.models.ClubStores(np.loadtxt(folder / "ptrans.txt", skiprows=1)[:, 1:])
    frame = pd.read_csv(folder / "clubstore_county.csv")
    frame["x"] = (4 * frame.lactive1 + 2 * frame.lactive2 + frame.lactive3) * 5 + frame["pop"] - 1
    actions = ["active1", "active2", "active3"]
    return model, ddc.Panel.from_frame(frame, unit="market", time="year", state="x", action=actions)


def five_firm_game(competition):
    return ddc.models.EntryGame(competition, n_firms=5, shifters=[])


def random_arrays(seed=0, n_states=12, n_actions=3, d=2):
    """Features (states, actions, d) and transitions (actions, states, states)."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(n_states, 0.3), size=(n_actions, n_states))
    return rng.normal(size=(n_states, n_actions, d)), transitions


def assert_close(actual, expected, atol):
    actual, expected = (
        torch.as_tensor(x, dtype=torch.float64).detach() for x in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


def machines(**options):
    """Two types that replace early and late, so that a machine's age tells its type."""
    features = {"wear": lambda x, a: -0.1 * x.age * a["keep"], "RC": lambda x, a: -a["replace"]}
    age = ddc.states.Counter("age", 15, "replace", [0.4, 0.5, 0.1])
    options = options or {"theta": [[0.3, 6], [0.8, 4]], "pi": [0.6, 0.4]}
    return ddc.Model([age], ["keep", "replace"], features, beta=0.95, **options)


FIRM = {
    "profit": lambda x, a: a["active"] * x.z,
    "fixed": lambda x, a: -a["active"],
    "entry": lambda x, a: -a["active"] * (1 - x.lag),
}


def firms(features=FIRM, z=None, beta=0.9, **options):
    """Firms that pay to enter."""
    states = [ddc.states.LaggedAction("lag"), z or ddc.states.AR1("z", rho=0.6, n=5)]
    options = options or {"theta": [[1.0, -0.5, 1.0], [0.4, 0.7, 2.0]], "pi": [0.6, 0.4]}
    return ddc.Model(states, ["out", "active"], features, beta=beta, **options)


class Upkeep(torch.nn.Module):
    """A machine's utility, in which a small network gives the cost of keeping it."""

    def __init__(self, dtype=torch.float64, dropout=0.0, width=3):
        super().__init__()
        layers = [torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Dropout(dropout)]
        self.layers = torch.nn.Sequential(*layers, torch.nn.Linear(width, 1, bias=False)).to(dtype)
        rng = np.random.default_rng(0)
        for weight in self.parameters():
            weight.data.copy_(torch.from_numpy(rng.normal(size=weight.shape) / 2))

    def keeping(self, x, a):
        ages = (x.age[..., None] / 4 - 1).to(self.layers[0].weight.dtype)
        return self.layers(ages)[..., 0] * a["keep"]

    def forward(self, theta, x, a):
        return self.keeping(x, a) - theta.cost * a["replace"]


def neural_machine(**network):
    """It holds the network's first weights, which are no fit to anything."""
    age = ddc.states.Counter("age", 8, "replace", [0.3, 0.7])
    options = {"utility": Upkeep(**network), "parameters": {"cost": 2.0}, "beta": 0.9}
    return ddc.Model([age], ["keep", "replace"], **options)


def bent_machine():
    """What `neural_machine` should learn."""
    features = {
        "wear": lambda x, a: -torch.tanh(x.age - 3) * a["keep"],
        "cost": lambda x, a: -a["replace"],
    }
    age = ddc.states.Counter("age", 8, "replace", [0.3, 0.7])
    return ddc.Model([age], ["keep", "replace"], features, beta=0.9, theta=[[0.5, 2.5]])


def duopoly(**options):
    return ddc.models.EntryGame(1.0, n_firms=2, shifters=[], **options)


def patents(last_age=12, **options):
    """Renewal at a rising fee, of a patent whose return drifts more slowly as it ages."""
    stay = np.linspace(0.5, 0.9, last_age or 1)[:, None, None]
    drift = stay * np.eye(3) + (1 - stay) * np.array([0.5, 0.3, 0.2])
    states = [ddc.states.Markov("worth", drift[0], [0.0, 1.0, 3.0])]
    features = {"return": lambda x, a: a["renew"] * x.worth, "fee": lambda x, a: -a["renew"]}
    if last_age:
        worth = ddc.states.Markov("worth", drift, [0.0, 1.0, 3.0], given=["age"])
        states = [ddc.states.Period("age", 1, last_age), worth]
        features["fee"] = lambda x, a: -a["renew"] * x.age / 4
        options = {"reachable_from": {"age": 1}} | options
    options = {"theta": [[0.6, 0.9]], "beta": 0.9, "terminal": ["lapse"]} | options
    return ddc.Model(states, ["lapse", "renew"], features, **options)


def repair_bill(theta, x, a):
    return torch.distributions.Normal(theta.bill + theta.wear_cost * x.wear, theta.sigma)


def owners(n_types=1, outcomes=True, **options):
    """β, a transition and an outcome are estimated. The news identifies β."""
    states = [
        ddc.states.Counter("wear", 5, "replace", ddc.Free([0.3, 0.4, 0.3])),
        ddc.states.Markov(
            "price", [[[0.9, 0.1]] * 2, [[0.1, 0.9]] * 2], [0.5, 2.5], given=["news"]
        ),
        ddc.states.Markov("news", [[0.5, 0.5]] * 2),
    ]
    features = {
        "price": lambda x, a: -a["replace"] * x.price,
        "wear_cost": lambda x, a: -a["keep"] * x.wear,
    }
    if outcomes:
        options |= {"outcomes": {"bill": repair_bill}, "parameters": {"bill": 0.0, "sigma": 1.0}}
    model = ddc.Model(
        states, ["keep", "replace"], features, beta=ddc.Free(0.7), n_types=n_types, **options
    )
    truth = {"price": [2, 2], "wear_cost": [0.8, 0.8], "bill": [1, 2.5], "sigma": [1, 0.8]}
    truth |= {
        "beta": [0.85, 0.6],
        "wear.p0": [0.5, 0.3],
        "wear.p1": [0.4, 0.4],
        "wear.p2": [0.1, 0.3],
    }
    return model.with_parameters({n: truth[n][:n_types] for n in model.names})


def sales(theta, x, a):
    return torch.distributions.Normal(theta.low + theta.rise * x.high, 1.0)


def drifting(chain="free", outcomes=True, **options):
    """Firms whose demand is high or not, which only they see. With no chain, it is never high."""
    features = {
        "profit": lambda x, a: a["active"] * x.z,
        "fixed": lambda x, a: -a["active"],
        "entry": lambda x, a: -a["active"] * (1 - x.lag),
    }
    states = [ddc.states.LaggedAction(), ddc.states.AR1("z", 0.5, n=3, method="rouwenhorst")]
    if chain == "free":
        chain = ddc.states.Markov("high", ddc.Free([[0.7, 0.3], [0.3, 0.7]]), hidden=True)
        options["theta"] = [1.0, 1.0, 1.0, 1.5, 0.0, 2.0, 0.9, 0.1, 0.2, 0.8]
    if chain is not None:
        states, features["high"] = [*states, chain], lambda x, a: a["active"] * x.high
    if chain is not None and outcomes:
        options |= {"outcomes": {"sales": sales}, "parameters": ["low", "rise"]}
    return ddc.Model(states, ["out", "active"], features, beta=0.9, **options)
