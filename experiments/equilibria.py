"""Whether the default estimate finds the equilibrium that the data play, and warns only with cause.

python experiments/equilibria.py search --panels 100
python experiments/equilibria.py alarms --panels 200
python experiments/equilibria.py time --repeats 3
"""

import argparse
import time
import warnings
from collections.abc import Callable

import pandas as pd
import torch

import ddc_torch as ddc
from ddc_torch.equations.solve import ModelSolution

S = ddc.states
ON_EQUILIBRIA = ("The data are in another equilibrium", "The units seem to play different")


def duopoly() -> ddc.Model:
    """Two identical firms, whose game has five equilibria."""
    features = {
        "monopoly": lambda x, a: a["in"] * (1 - a.rivals("in")),
        "duopoly": lambda x, a: a["in"] * a.rivals("in"),
        "entry": lambda x, a: a["in"] * (1 - x.lag),
    }
    states, theta = [S.LaggedAction("lag")], [2.3, -2.3, -0.55]
    return ddc.Model(states, ["out", "in"], features, n_players=2, beta=0.9, theta=theta)


def spectral_radius(solution: ModelSolution) -> float:
    """Of the best response. An equilibrium is stable if it is below 1."""
    level = solution.grid_values.reshape(1, 1, -1)
    response = solution.model.decision_problem(solution.model.theta.detach()).at(level)
    jacobian = response.product(torch.eye(level.numel(), dtype=level.dtype)[None])[0]
    return float(torch.linalg.eigvals(jacobian).abs().max())


def search(n_panels: int) -> pd.DataFrame:
    """For each equilibrium, how many estimates of 400 markets × 10 periods reach the best.

    An unstable one gets a quarter of the panels.
    """
    game, rows = duopoly(), []
    for solution in ddc.equilibria(game, n_starts=60):
        radius = spectral_radius(solution)
        count = n_panels if radius < 1 else -(-n_panels // 4)
        for seed in range(count):
            panel = ddc.simulate(solution, n_units=400, n_periods=10, seed=seed)

            def fit(panel: ddc.Panel = panel, **options: object) -> ddc.Result:
                return ddc.estimate(
                    game, panel, initial_state="conditional", progress=False, **options
                )

            default, pooled = fit(), fit(n_starts=1)
            # The best that the default's own equation reaches, also from the truth itself.
            equation = default.method.equation
            others = [fit(init=init, equation=equation) for init in ("frequency", solution.model)]
            best = max(each.loglik for each in (default, pooled, *others) if each.converged)
            missed = pooled.loglik < best - 0.01
            rows.append(
                {
                    "active": ", ".join(f"{share:.2f}" for share in solution.shares[0, :, 1]),
                    "radius": round(radius, 2),
                    "panels": 1,
                    "default best": default.converged and default.loglik > best - 0.01,
                    "by EPL": equation.name == "epl",
                    "default warns": bool(default.warnings),
                    "one start misses": missed,
                    "and warns": missed and alarmed(pooled),
                    "monopoly": float(default.theta[0, 0]) / count,
                }
            )
    return pd.DataFrame(rows).groupby(["active", "radius"]).sum()


def alarmed(result: ddc.Result) -> bool:
    """Whether the check of the fit warned."""
    return any(message.startswith(ON_EQUILIBRIA) for message in result.warnings)


def sound_designs() -> dict[str, Callable[[], ModelSolution]]:
    """Games and single agents, with and without types."""

    def led() -> ModelSolution:
        return min(ddc.equilibria(duopoly()), key=spectral_radius)

    def two_equilibria() -> ModelSolution:
        first = led().ccp
        game = duopoly().with_parameters(n_types=2, pi=[0.6, 0.4])
        start = torch.cat([first, first.flip(1)[:, :, [0, 2, 1, 3]]])
        return ddc.solve(game.constrain(shared=game.names), start=start)

    def three_firms(fixed_costs: list[float]) -> ModelSolution:
        game = ddc.models.EntryGame(1.0, n_firms=3, shifters=[])
        game = game.with_parameters(n_types=len(fixed_costs))
        game = game.with_parameters(dict.fromkeys(["FC1", "FC2", "FC3"], fixed_costs))
        return ddc.solve(game.constrain(shared=["RS", "RC", "EC"]))

    def buses(theta: list[list[float]]) -> ModelSolution:
        return ddc.solve(ddc.models.BusEngine(0.95, 30, increments=[0.3, 0.6, 0.1], theta=theta))

    return {
        "duopoly with a leader": led,
        "symmetric duopoly": lambda: ddc.solve(duopoly()),
        "duopoly in two equilibria": two_equilibria,
        "three firms": lambda: three_firms([1.9]),
        "three firms, two types": lambda: three_firms([1.5, 3.5]),
        "buses": lambda: buses([[4.0, 60.0]]),
        "buses, two types": lambda: buses([[2.0, 60.0], [6.0, 60.0]]),
    }


def alarms(n_panels: int) -> pd.DataFrame:
    """Warnings of the check on sound panels of 300 units × 10 periods, which the designs share.

    Each is estimated by default, and from the truth, where the check alone stands guard.
    """
    solutions, rows = [(name, build()) for name, build in sound_designs().items()], []
    for seed in range(n_panels):
        name, solution = solutions[seed % len(solutions)]
        panel = ddc.simulate(solution, n_units=300, n_periods=10, seed=seed)
        default = ddc.estimate(solution.model, panel, progress=False)
        options = {"equation": "epl"} if solution.model.n_players > 1 else {}
        given = ddc.estimate(solution.model, panel, init=solution.model, progress=False, **options)
        rows.append(
            {
                "design": name,
                "panels": 1,
                "default warns": alarmed(default),
                "from the truth warns": alarmed(given),
                "any other warning": bool(default.warnings),
            }
        )
    return pd.DataFrame(rows).groupby("design", sort=False).sum()


def seconds(repeats: int) -> pd.DataFrame:
    """The least process time of the seven-firm game's default estimate, on one thread."""
    torch.set_num_threads(1)
    rows = {}
    for name, competition in {"mildly unstable": 2.4, "very unstable": 4.0}.items():
        game = ddc.models.EntryGame(competition)
        panel, times = ddc.simulate(game, n_units=1600, n_periods=1, seed=0), []
        for _ in range(repeats):
            began = time.process_time()
            result = ddc.estimate(game, panel, progress=False)
            times.append(time.process_time() - began)
        rows[name] = {"seconds": min(times), "loglik": result.loglik}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["search", "alarms", "time"])
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    if arguments.study == "time":
        table = seconds(arguments.repeats)
    else:
        table = {"search": search, "alarms": alarms}[arguments.study](arguments.panels)
    print(table.round(3).to_string())
