"""The benchmark's jobs, with any targets in U and budgets in GB."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from continuous_jobs import ten_shifters, twenty_brands
from free_matrix import free_matrix
from industry_designs import identical_firms
from life_cycle_models import bus_routes, careers, careers_with_wages

import ddc_torch as ddc

PRESETS = {
    "pv_gmres": ("policy_valuation", "gmres"),
    "pv_sa": ("policy_valuation", "sa"),
    "bm_sa": ("bellman", "sa"),
    "bm_ad": ("bellman", "anderson"),
    "bm_nt": ("bellman", "newton"),
    "ee_sa": ("euler", "sa"),
    "epl_gmres": ("epl", "gmres"),
    "auto": ("auto", "auto"),
}
SEARCH = "whole search"


@dataclass(frozen=True)
class Case:
    """One `estimate` call, or what is computed from its result."""

    name: str
    options: dict[str, Any]
    target: float | None = None
    """Its budget in U. Without one, it is held to its recorded figures."""
    n_types: int | None = None
    afterwards: Callable[[ddc.Result], object] | None = None
    """If given, this is timed in place of the estimate."""
    untimed: Callable[[ddc.Result], object] | None = None
    """What is computed from the result before that."""
    fitted: Callable[[], ddc.Model] | None = None
    """The model to estimate, if it is not the one that made the data."""
    from_truth: bool = False
    """Whether it starts from the values that made the data."""
    counted: bool = True
    """Whether a further call counts its work. The longest jobs go without one."""

    def estimate(self) -> "Case":
        """Return only what decides the estimate, which cases can then share."""
        return Case("", self.options, None, self.n_types, None, None, self.fitted, self.from_truth)


@dataclass(frozen=True)
class Design:
    """Cases that share their data, and a process."""

    name: str
    model: Callable[[], ddc.Model]
    size: tuple[int, int] | Callable[[], tuple[ddc.Model, ddc.Panel]]
    """Units and periods to simulate, or a reader of real data."""
    cases: list[Case] = field(default_factory=list)
    memory: float | None = None

    def data(self) -> tuple[ddc.Model, ddc.Panel]:
        """The model, and a panel for it."""
        if callable(self.size):
            return self.size()
        solution = ddc.solve(self.model())
        return solution.model, ddc.simulate(solution, *self.size)


def case(preset: str, q: float | str, **options: Any) -> Case:
    equation, solver = PRESETS[preset]
    settings = {"equation": equation, "solver": solver, "q": q, "tol": 1e-3, "n_starts": 1}
    return Case(preset if q == "auto" else f"{preset}({q})", settings | options)


def standard_errors(of: Case, target: float | None = None) -> Case:
    return Case(f"covariance of {of.name}", of.options, target, afterwards=lambda r: r.covariance())


def draws(count: int, **options: Any) -> Case:
    """At the default tolerance."""
    bootstrap = partial(ddc.bootstrap, n_draws=count)
    return Case(f"{count} bootstrap draws", options, afterwards=bootstrap)


def policy_path(of: Case, theta: dict[str, float]) -> Case:
    """Without the covariance, which it needs and which is not timed again."""
    return Case(
        "counterfactual",
        of.options,
        afterwards=lambda r: ddc.counterfactual(r, theta=theta, n_periods=50).path,
        untimed=lambda r: r.covariance(),
    )


def buses() -> tuple[ddc.Model, ddc.Panel]:
    frame = ddc.read_table(Path(os.environ["DDC_TORCH_DATA"]) / "bus_engine" / "rust_bus.csv")
    frame = frame[(frame.group == 4) & (frame.in_sample == 1)]
    model = ddc.models.BusEngine(increments=np.bincount(frame.increment.astype(int)) / len(frame))
    columns = {"unit": "bus_id", "time": "period", "state": "state", "action": "replace"}
    return model, ddc.Panel.from_frame(frame, **columns)


def club_stores() -> tuple[ddc.Model, ddc.Panel]:
    folder = Path(os.environ["DDC_TORCH_DATA"]) / "club_stores"
    model = ddc.models.ClubStores(ddc.read_matrix(folder / "ptrans.txt"))
    state = {"size": "pop", "lag": [f"lactive{k}" for k in (1, 2, 3)]}
    columns = {"unit": "market", "time": "year", "action": [f"active{k}" for k in (1, 2, 3)]}
    file = folder / "clubstore_county.csv"
    return model, ddc.Panel.from_file(file, state=state, model=model, **columns)


def entry_exit() -> list[Design]:
    designs = []
    for finite in (True, False):
        for beta in (0.8, 0.95, 0.9999):
            cases = [case("pv_gmres", 4)]
            if beta == 0.95:
                cases += [standard_errors(cases[0]), policy_path(cases[0], {"EC0": -1.0})]
                cases += [Case("default search", {"tol": 1e-3})]
            others = ["pv_sa", "bm_sa", *["ee_sa"] * finite, "bm_ad", "bm_nt"]
            cases += [case("auto", "auto"), *(case(preset, 4) for preset in others)]
            name = f"entry_exit {'FD' if finite else 'NFD'} {beta}"
            model = partial(ddc.models.EntryExit, beta, finite)
            designs.append(Design(name, model, (5000, 20), cases, memory=1))
    return designs


def estimated_laws() -> list[Design]:
    """Entry and exit with β and its five ρ free, beside the same estimate with them known."""
    free = partial(ddc.models.EntryExit, ddc.Free(0.9), rho=ddc.Free(0.5))
    common = partial(free, shared=["beta", "w", "z1", "z2", "z3", "z4"])
    cases = []
    for known in (case("auto", "auto"), Case("default", {})):
        cases.append(known)
        for name, fitted in (("common", common), ("by type", free)):
            cases.append(replace(known, name=f"{known.name}, free {name}", fitted=fitted))
    return [Design("entry_exit laws", ddc.models.EntryExit, (5000, 20), cases)]


def drifting_demand() -> ddc.Model:
    """Entry and exit of one type, whose fixed cost follows a hidden chain that is estimated."""
    plain = ddc.models.EntryExit(n_types=1)
    chain = ddc.states.Markov("high", ddc.Free([[0.7, 0.3], [0.3, 0.7]]), hidden=True)
    features = {**plain.declaration.features, "high": lambda x, a: a["active"] * x.high}
    theta = [0.8, 0.8, -1.0, -3.0, -0.8, -1.5, -1.0, 3.0, 0.93, 0.07, 0.14, 0.86]
    return ddc.Model(
        [*plain.declaration.states, chain], plain.actions, features, beta=0.95, theta=theta
    )


def hidden_states() -> list[Design]:
    """Beside two permanent types, and with ten times the periods."""
    cases = [case("auto", "auto"), Case("default", {})]
    return [
        Design("hidden two types", partial(ddc.models.EntryExit, n_types=2), (5000, 20), cases),
        Design("hidden state", drifting_demand, (5000, 20), cases),
        Design("hidden state, periods x10", drifting_demand, (5000, 200), cases),
    ]


def free_probabilities() -> list[Design]:
    default = Case("default", {})
    return [Design("free matrix", free_matrix, (5000, 20), [default, standard_errors(default, 15)])]


def games() -> list[Design]:
    designs = []
    for name, competition, q in [("mild", 2.4, 8), ("very", 4.0, 12)]:
        model, valuation = partial(ddc.models.EntryGame, competition), case("pv_gmres", 4)
        cases = [case("auto", "auto"), valuation, standard_errors(valuation)]
        cases.append(policy_path(valuation, {"EC": 0.5}))
        designs.append(Design(f"game {name}", model, (1600, 1), cases, memory=2))
        designs.append(Design(f"game {name} EPL", model, (1600, 1), [case("epl_gmres", q)], 3))
    for firms in (3, 4, 5, 6, 8, 9):
        model = partial(ddc.models.EntryGame, n_firms=firms)
        designs.append(Design(f"firms {firms}", model, (1600, 1), [case("pv_gmres", 4)]))
    return designs


def cola() -> list[Design]:
    five = case("pv_gmres", 4, tol=1e-4)
    ten = Case("pv_gmres(4), 10 types", five.options, n_types=10, counted=False)
    policy = Case(
        "elasticities and welfare", five.options, afterwards=demand_findings, counted=False
    )
    model = partial(ddc.models.Cola, 5, 5)
    return [
        Design("cola 5", model, (400, 63), [five, standard_errors(five), policy], memory=5),
        Design("cola 10", model, (400, 63), [ten], memory=8),
    ]


def continuous() -> list[Design]:
    """Without a grid. Each estimate includes its check on a richer basis."""
    options, prices = case("pv_gmres", 4, tol=1e-4).options, partial(ddc.models.Cola, n_grid=None)
    cases = [
        Case("5 types", options, 30),
        Case("10 types", options, 80, n_types=10),
        Case("elasticities and welfare", options, 60, afterwards=demand_findings, counted=False),
    ]
    brands = Case("5 types", options, 250, counted=False)
    return [
        Design("continuous cola", prices, (400, 63), cases),
        Design("continuous, 20 brands", twenty_brands, (400, 63), [brands]),
        Design("continuous, 10 shifters", ten_shifters, (1000, 20), [Case("default", {}, 100)]),
    ]


def demand_findings(result: ddc.Result) -> None:
    """With standard errors, so the covariance is part of it."""
    ddc.demand.elasticities(result)
    ddc.demand.price_change(result, add={"Coke Regular": 0.25, "Pepsi Regular": 0.25})


def papers_search() -> list[Design]:
    """Timed only when it is asked for by name."""
    search = Case(
        "150 starts, 10 types",
        case("pv_gmres", 4).options | {"tol": 1e-4, "n_starts": 150},
        n_types=10,
        counted=False,
    )
    return [Design(SEARCH, partial(ddc.models.Cola, 5, 5), (400, 63), [search], memory=8)]


def scaling() -> list[Design]:
    """A base job, and ten times one of its dimensions: 2 × 6⁵ to 2 × 10⁵ states is 12.9 times."""
    cases, base = [case("pv_gmres", 4)], ddc.models.EntryExit
    two = [*cases, Case("from the truth", cases[0].options, from_truth=True)]
    return [
        Design("scale base", base, (5000, 20), cases),
        Design("scale states x12.9", partial(base, n_grid=10), (5000, 20), cases),
        Design("scale units x10", base, (50_000, 20), cases),
        Design("scale periods x10", base, (5000, 200), cases),
        Design("scale 2 types", partial(many_types, 2), (5000, 20), two),
        Design("scale 20 types", partial(many_types, 20), (5000, 20), two),
    ]


def many_types(n_types: int) -> ddc.Model:
    """Entry and exit, with types drawn around the design's mean."""
    centre = ddc.models.EntryExit().theta.detach().mean(0).numpy()
    draws = centre + np.random.default_rng(0).normal(size=(n_types, len(centre)))
    return ddc.models.EntryExit(theta=draws)


def life_cycles() -> list[Design]:
    """With every default."""
    folder = Path(os.environ["DDC_TORCH_DATA"])
    default, wages = Case("default", {}), partial(careers_with_wages, folder)
    to_65 = [replace(default, target=90), standard_errors(default)]
    one_type = [replace(default, target=40), standard_errors(default, 30)]
    two_types, four_types = (Case(f"{n} types", {}, 150, n_types=n) for n in (2, 4))
    jobs = [
        ("careers 40", partial(careers, folder, 40), [default], None),
        ("careers 65", partial(careers, folder, 65), to_65, 3),
        ("careers 40, wages", partial(wages, 40), [*one_type, two_types], None),
        ("careers 26, wages", partial(wages, 26), [four_types], None),
        ("bus routes, brand hidden", partial(bus_routes, folder, False), [default], None),
    ]
    return [Design(name, ddc.Model, read, cases, memory) for name, read, cases, memory in jobs]


def designs() -> list[Design]:
    bus_case = case("auto", "auto", initial_state="conditional")
    tight = Case("auto, tol 1e-6", bus_case.options | {"tol": 1e-6})
    given = {"initial_state": "conditional"}
    real = [
        Design("buses", ddc.Model, buses, [bus_case, tight, draws(500, **given)]),
        Design("club stores", ddc.Model, club_stores, [draws(250, equation="epl", **given)]),
    ]
    real = real + life_cycles() if "DDC_TORCH_DATA" in os.environ else []
    return (
        entry_exit()
        + estimated_laws()
        + hidden_states()
        + free_probabilities()
        + real
        + games()
        + [
            Design(
                "50 firms",
                identical_firms,
                (1000, 10),
                [Case("epl, search", {"equation": "epl"}, 20)],
            )
        ]
        + cola()
        + continuous()
        + scaling()
        + papers_search()
    )
