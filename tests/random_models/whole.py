"""Random models that estimate β, transitions and outcomes, each with a dense twin in plain torch.

A player has a `wear` that "fix" resets and chance raises. All players see a `price`. The twin
shares no code with the product, and reads of it only how the states are numbered.
"""

import itertools

import numpy as np
import scipy.sparse
import torch
from torch.distributions import Normal, Poisson

import ddc_torch as ddc
from ddc_torch import states as S

ACTIONS = ["run", "fix"]
PRICES = [-1.0, 0.0, 1.0]
CHAIN = np.array([[0.6, 0.4, 0.0], [0.25, 0.5, 0.25], [0.1, 0.3, 0.6]])
LAST = 5
TRAIT = 2000
"""From this seed on, the hidden price never changes, and the second of two types is restricted."""


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def sticky(stay):
    return stay * torch.eye(3, dtype=torch.float64) + (1 - stay) / 3


def resting(chain):
    ones = torch.ones(len(chain), dtype=torch.float64)
    return torch.linalg.solve(torch.eye(len(chain)) - chain.T + 1, ones)


def directions(result):
    """The change of (θ, π) with each free parameter, from its label alone."""
    names, (n_types, d), columns = result.names, result.theta.shape, []
    for label in result.covariance_labels:
        name, _, kind = label.rstrip("]").partition("[")
        theta, pi = torch.zeros(n_types, d), torch.zeros(n_types)
        kinds = int(kind) - 1 if kind else slice(None)
        if name == "pi":
            pi[kinds], pi[-1] = 1, -1
        else:
            theta[kinds, names.index(name)] = 1
        if ".p" in name or ".first" in name:
            listed = {each.partition("[")[0] for each in result.covariance_labels}
            group = [k for k, n in enumerate(names) if n[:-1] == name[:-1]]
            theta[kinds, max(group, key=lambda k: (names[k] not in listed, k))] = -1
        columns.append(torch.cat([theta.flatten(), pi]).double())
    return torch.stack(columns, 1)


class Whole:
    def __init__(self, seed, hidden=False):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        self.has = has = {
            "players": pick(1, 1, 1, 2),
            "types": pick(1, 1, 2),
            "horizon": pick(False, False, True),
            "beta": pick("known", "free", "free", "function"),
            "wear": pick("known", "free", "free", "function"),
            "price": pick("known", "dense", "sparse", "tauchen", "function", "action", "given"),
            "outcome": pick(None, "normal", "normal", "poisson"),
            "nonlinear": pick(False, False, True),
            "weights": pick(False, True),
            "clusters": pick(False, False, True),
            "gaps": pick(False, True),
            "first": pick("conditional", "conditional", "stationary_ml"),
            "reachable": pick(False, True),
            "final": pick(False, True),
        }
        if has["players"] > 1 and has["price"] in ("action", "given"):
            has["price"] = "dense"
        has["hidden"], has["begins"] = hidden, hidden and pick(None, "known", "free")
        if hidden:
            has["price"] = "dense" if has["price"] == "action" else has["price"]
            has["gaps"] &= has["price"] != "given"
            has["outcome"] = has["outcome"] or "normal"
            has["begins"] = has["begins"] or ("known" if has["price"] == "given" else None)
            has["first"] = "conditional" if has["begins"] else has["first"]
        if seed >= TRAIT:
            has |= {"price": "trait", "gaps": False, "first": "conditional", "types": 2}
            has["begins"] = has["begins"] or "known"
        has["first"] = "conditional" if has["horizon"] else has["first"]
        has["final"] &= has["horizon"]
        has["reachable"] &= has["horizon"]
        self.players, self.n = has["players"], 4 if has["players"] == 1 else 3
        self.model = self.declared(rng)
        self.enumerate()

    def declared(self, rng):
        has, first = self.has, {"cost": 0.0, "wear_cost": 0.0, "price_effect": 0.0}
        first |= {"rival": 0.0} if self.players > 1 else {}
        features = {name: lambda x, a, name=name: self.feature(name, x, a) for name in first}
        beta = {"known": 0.85, "free": ddc.Free(0.7), "function": lambda t: t.patience.sigmoid()}
        wear = {"known": [0.3, 0.5, 0.2], "free": ddc.Free([0.4, 0.3, 0.3])}
        wear["function"] = lambda t: [(1 - t.q) ** 2, 2 * t.q * (1 - t.q), t.q**2]
        even = np.where(CHAIN > 0, 1, 0) / (CHAIN > 0).sum(1, keepdims=True)
        unseen = {"hidden": has["hidden"]}
        if has["begins"]:
            unseen["first"] = [0.2, 0.3, 0.5] if has["begins"] == "known" else ddc.Free([1 / 3] * 3)
        price = {
            "known": lambda: S.Markov("price", CHAIN, PRICES, **unseen),
            "trait": lambda: S.Trait("price", PRICES, **unseen),
            "dense": lambda: S.Markov("price", ddc.Free(even), PRICES, **unseen),
            "sparse": lambda: S.Markov(
                "price", ddc.Free(scipy.sparse.csr_array(even)), PRICES, **unseen
            ),
            "tauchen": lambda: S.AR1("price", ddc.Free(0.2), ddc.Free(1.0), grid=PRICES, **unseen),
            "function": lambda: S.Markov("price", lambda t: sticky(t.stay), PRICES, **unseen),
            "action": lambda: S.Controlled("price", [ddc.Free(even), CHAIN[::-1]], PRICES),
            "given": lambda: S.Markov(
                "price",
                lambda t: torch.stack([sticky(t.stay / (1 + k)) for k in range(self.n)]),
                PRICES,
                given=["wear"],
                **unseen,
            ),
        }[has["price"]]()
        first |= {"patience": 1.0} if has["beta"] == "function" else {}
        first |= {"q": 0.3} if has["wear"] == "function" else {}
        first |= {"stay": 0.3} if has["price"] in ("function", "given") else {}
        first |= {"mean": 0.0} if has["outcome"] else {}
        first |= {"sigma": 1.0} if has["outcome"] == "normal" else {}
        first |= {"scrap": 0.0} if has["final"] else {}
        options = {"features": features}
        if has["nonlinear"]:
            options = {"utility": lambda t, x, a: self.utility(t, x, a)}
        if has["nonlinear"] or len(first) > len(features):
            options["parameters"] = first
        if has["outcome"]:
            name = "y" if self.players == 1 else "y_2"
            options["outcomes"] = {name: lambda t, x, a: self.outcome(t, x.wear, a["fix"], x.price)}
        if has["final"]:
            options["final_value"] = lambda t, x: -t.scrap * x.wear
        if has["reachable"]:
            options["reachable_from"] = {"age": 0, "wear": [0, 1]}
        states = [S.Counter("wear", self.n, "fix", wear[has["wear"]]), price]
        model = ddc.Model(
            [S.Period("age", 0, LAST)] * has["horizon"] + states,
            ACTIONS,
            beta=beta[has["beta"]],
            n_players=self.players,
            n_types=has["types"],
            **options,
        )
        truth = {"cost": [2.0, 0.5], "wear_cost": [0.8, 1.0], "price_effect": 0.7, "rival": 0.4}
        truth |= {"beta": [0.85, 0.6], "patience": [1.5, 0.5], "q": [0.45, 0.3], "scrap": 0.5}
        truth |= {"stay": [0.6, 0.3], "mean": [1.0, -0.3], "sigma": 0.8, "price.rho": [0.6, 0.3]}
        truth |= {f"wear.p{k}": p for k, p in enumerate([[0.3, 0.55], [0.5, 0.3], [0.2, 0.15]])}
        for (i, j), p in np.ndenumerate(CHAIN):
            truth |= {f"price.p{i}_{j}": p, f"price.p0_{i}_{j}": p}
        values = {n: np.resize(v, has["types"]) for n, v in truth.items() if n in model.names}
        self.shared = ["price_effect"] + ["price"] * (has["price"] in ("dense", "action"))
        pi = [0.6, 0.4] if has["types"] == 2 else None
        model = model.with_parameters(values, pi).constrain(shared=self.shared)
        if has["price"] == "trait":
            name = str(rng.choice([n for n in values if n not in self.shared and "." not in n]))
            model = model.constrain(fixed={f"{name}[2]": values[name][1]})
        return model

    def feature(self, name, x, a):
        rivals = a.rivals("fix") if self.players > 1 else 0
        return self.features(x.wear, x.price, a["fix"], rivals)[name]

    def features(self, wear, price, fix, rivals):
        found = {"cost": -fix, "wear_cost": -(1 - fix) * wear, "price_effect": -fix * price}
        return found | ({"rival": -fix * rivals} if self.players > 1 else {})

    def utility(self, t, x, a):
        return self.payoff(t, x.wear, x.price, a["fix"], a.rivals("fix"))

    def payoff(self, t, wear, price, fix, rivals):
        total = sum(t[n] * f for n, f in self.features(wear, price, fix, rivals).items())
        return total - 0.1 * fix * t["wear_cost"] ** 2 * wear if self.has["nonlinear"] else total

    def outcome(self, t, wear, fix, price):
        mean = (
            t["mean"] - 0.3 * t["wear_cost"] * wear + 0.2 * fix + 1.5 * price * self.has["hidden"]
        )
        return Normal(mean, t["sigma"]) if self.has["outcome"] == "normal" else Poisson(mean.exp())

    # The twin.

    def enumerate(self):
        ranges = [range(self.n)] * self.players + [range(3)]
        self.grid = torch.tensor(list(itertools.product(*ranges)))
        self.profiles = torch.tensor(list(itertools.product(range(2), repeat=self.players)))
        space, every = self.model.space, torch.arange(self.model.n_states)
        names = [space.name_for("wear", j) for j in range(self.players)]
        self.number = 0 * every
        for name in names:
            self.number = self.number * self.n + space.position(name, every)
        self.number = self.number * 3 + space.position("price", every)
        self.age = space.position("age", every) if self.has["horizon"] else 0 * every

    def chains(self, t):
        """The wear's (action, now, next), and the price's (profile, state, next)."""
        kind = self.has["wear"]
        if kind == "function":
            steps = [(1 - t["q"]) ** 2, 2 * t["q"] * (1 - t["q"]), t["q"] ** 2]
        else:
            steps = [t[f"wear.p{k}"] for k in range(3)] if kind == "free" else [0.3, 0.5, 0.2]
        eye, levels = torch.eye(self.n, dtype=torch.float64), torch.arange(self.n)
        run = sum(p * eye[(levels + k).clamp(max=self.n - 1)] for k, p in enumerate(steps))
        kind, now = self.has["price"], self.grid[:, -1]

        def named(prefix):
            rows = [[t.get(f"{prefix}{i}_{j}", tensor(0.0)) for j in range(3)] for i in range(3)]
            return torch.stack([torch.stack(row) for row in rows])

        if kind == "tauchen":
            gaps = tensor([-0.5, 0.5]) - t["price.rho"] * tensor(PRICES)[:, None]
            below = torch.special.ndtr(gaps / t["price.sigma"])
            price = torch.stack([below[:, 0], below[:, 1] - below[:, 0], 1 - below[:, 1]], 1)[now]
        elif kind == "given":
            price = torch.stack([sticky(t["stay"] / (1 + w))[p] for w, p in self.grid.tolist()])
        elif kind == "trait":
            price = sticky(1.0)[now]
        elif kind == "action":
            price = torch.stack([named("price.p0_"), tensor(CHAIN[::-1].copy())])[:, now]
        elif kind == "function":
            price = sticky(t["stay"])[now]
        else:
            price = (tensor(CHAIN) if kind == "known" else named("price.p"))[now]
        return torch.stack([run, run[[0] * self.n]]), price.expand(len(self.profiles), -1, -1)

    def primitives(self, t):
        """u (players, profiles, states), F (profiles, states, states) and β."""
        (wear, price), grid, fix = self.chains(t), self.grid, self.profiles.double()
        moves, payoffs, prices = price[..., grid[:, -1]], [], tensor(PRICES)[grid[:, -1]]
        for j in range(self.players):
            moves = moves * wear[self.profiles[:, j]][:, grid[:, j]][..., grid[:, j]]
            rivals = (fix.sum(1) - fix[:, j])[:, None]
            payoffs.append(self.payoff(t, grid[:, j].double(), prices, fix[:, j, None], rivals))
        beta = t["patience"].sigmoid() if "patience" in t else t.get("beta", 0.85)
        return torch.stack(payoffs), moves, beta

    def respond(self, primitives, values, later):
        """Choice values (players, actions, states), against the rivals' logits of `values`."""
        (u, moves, beta), chances, found = primitives, values.softmax(1), []
        for j in range(self.players):
            worth = u[j] + beta * moves @ later[j]
            if self.players > 1:
                worth = worth * chances[1 - j][self.profiles[:, 1 - j]]
            found.append(torch.stack([worth[self.profiles[:, j] == a].sum(0) for a in range(2)]))
        return torch.stack(found)

    def fixed_point(self, step):
        """With a constant Jacobian, each of the last steps makes one more derivative exact."""
        values = torch.zeros(self.players, 2, len(self.grid), dtype=torch.float64)

        def inverse(at):
            slopes = torch.autograd.functional.jacobian(step, at, vectorize=True)
            return torch.linalg.inv(torch.eye(at.numel()) - slopes.view(at.numel(), -1))

        with torch.no_grad():
            for _ in range(30):
                values = (values + step(values)) / 2
            for _ in range(7):
                newton = inverse(values)
                values = values + (newton @ (step(values) - values).flatten()).view_as(values)
        for _ in range(3):
            values = values + (newton @ (step(values) - values).flatten()).view_as(values)
        return values

    def log_ccp(self, t):
        """(ages, players, actions, states)"""
        parts = self.primitives(t)
        if not self.has["horizon"]:
            found = self.fixed_point(lambda v: self.respond(parts, v, v.logsumexp(1)))
            return found.log_softmax(1)[None]
        later, ages = -t.get("scrap", tensor(0.0)) * self.grid[:, :-1].T.double(), []
        for _ in range(LAST + 1):
            ages.insert(0, self.fixed_point(lambda v, after=later: self.respond(parts, v, after)))
            later = ages[0].logsumexp(1)
        return torch.stack(ages).log_softmax(2)

    def by_unit(self, panel, t):
        """One type's log-likelihood."""
        if self.has["hidden"]:
            return self.over_prices(panel, t)
        log_ccp, (wear, price) = self.log_ccp(t), self.chains(t)
        state, age, action = self.number[panel.state], self.age[panel.state], panel.action
        rows = sum(log_ccp[age, j, action[:, j], state] for j in range(self.players))
        here, profile = self.grid[state], action @ (2 ** torch.arange(self.players)).flip(0)
        if self.has["outcome"]:
            (y,) = panel.outcomes.values()
            density = self.outcome(t, here[:, -2].double(), action[:, -1].double(), 0)
            rows = rows + density.log_prob(y.nan_to_num()) * ~y.isnan()
        total = torch.zeros(panel.n_units, dtype=torch.float64).index_add(0, panel.unit, rows)
        old = ((panel.unit.diff() == 0) & (panel.time.diff() == 1)).nonzero()[:, 0]
        for j in range(self.players if self.has["wear"] != "known" else 0):
            chances = wear[action[old, j], here[old, j], here[old + 1, j]]
            total = total.index_add(0, panel.unit[old], chances.log())
        if self.has["price"] != "known":
            chances = price[profile[old], state[old], here[old + 1, -1]]
            total = total.index_add(0, panel.unit[old], chances.log())
        if self.has["first"] == "conditional":
            return total
        return total + self.long_run(t, log_ccp)[state[panel.first_rows]].log()

    def long_run(self, t, log_ccp):
        joint = sum(log_ccp[0, j, self.profiles[:, j]] for j in range(self.players)).exp()
        return resting((joint[..., None] * self.primitives(t)[1]).sum(0))

    def over_prices(self, panel, t):
        """The same where the price is hidden, on a table of units by periods."""
        log_ccp, (wear, price) = self.log_ccp(t), self.chains(t)
        state = self.number[panel.state][:, None] + torch.arange(3)
        age, action, here = self.age[panel.state][:, None], panel.action, self.grid[state[:, 0]]
        rows = sum(log_ccp[age, j, action[:, j, None], state] for j in range(self.players))
        (y,) = (values[:, None] for values in panel.outcomes.values())
        density = self.outcome(
            t, here[:, -2, None].double(), action[:, -1:].double(), tensor(PRICES)
        )
        rows = rows + density.log_prob(y.nan_to_num()) * ~y.isnan()
        old = ((panel.unit.diff() == 0) & (panel.time.diff() == 1)).nonzero()[:, 0]
        for j in range(self.players if self.has["wear"] != "known" else 0):
            chances = wear[action[old, j], here[old, j], here[old + 1, j]]
            rows = rows.index_add(0, old, chances.log()[:, None].expand(-1, 3))
        if self.has["first"] != "conditional":
            mass = self.long_run(t, log_ccp)[state[panel.first_rows]]
        elif self.has["begins"] == "free":
            mass = torch.stack([t[f"price.first{k}"] for k in range(3)])
        else:
            mass = tensor([0.2, 0.3, 0.5]) if self.has["begins"] else resting(price[0, :3])
        where = (panel.time - panel.time[panel.first_rows][panel.unit], panel.unit)
        table = torch.ones(8, panel.n_units, 3, dtype=torch.float64).index_put(where, rows.exp())
        states = torch.arange(3).repeat(8, panel.n_units, 1).index_put(where, state)
        for seen, now in zip(table, states, strict=True):
            mass = ((mass * seen)[..., None] * price[0, now]).sum(1)
        return mass.sum(1).log()

    def unit_logliks(self, panel, theta, pi):
        types = [self.by_unit(panel, dict(zip(self.model.names, t, strict=True))) for t in theta]
        return (torch.stack(types) + pi.log()[:, None]).logsumexp(0)

    def panel(self, seed, n_units=700):
        rng, has, first = np.random.default_rng(seed), self.has, None
        if has["horizon"]:
            first = {"age": 0, "wear": rng.integers(2, size=n_units)}
            first |= {} if has["hidden"] else {"price": rng.choice(PRICES, n_units)}
        frame = ddc.simulate(self.model, n_units, 8, seed, first_states=first).to_frame(self.model)
        frame = frame[rng.random(len(frame)) > 0.1 * has["gaps"]].copy()
        for name in self.model.outcome_names:
            frame[name] = frame[name].mask(rng.random(len(frame)) < 0.2)
        frame["w"], frame["group"] = rng.uniform(10, 50, n_units)[frame.unit], frame.unit // 3
        return ddc.Panel.from_frame(
            frame,
            unit="unit",
            time="time",
            missing="skip",
            action=[column for column in frame if column.startswith("action")],
            model=self.model,
            weight="w" if has["weights"] else None,
            cluster="group" if has["clusters"] else None,
        )
