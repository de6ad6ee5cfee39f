"""Random coefficients on normal traits: the cost of more nodes, the search, and coarse nodes.

python experiments/random_coefficients.py [--panels 20] [--parts cost search nodes]
"""

import argparse
import time
import warnings

import ddc_torch as ddc

S = ddc.states
FEATURES = {
    "profit": lambda x, a: a["active"] * x.z,
    "fixed": lambda x, a: -a["active"],
    "entry": lambda x, a: -a["active"] * (1 - x.lag),
    "sd_fixed": lambda x, a: a["active"] * x.skill,
    "sd_profit": lambda x, a: a["active"] * x.z * x.taste,
}


def firms(n: int, loadings: tuple[float, ...] = (0.6,)) -> ddc.Model:
    """Return entry and exit with a random fixed cost, and perhaps a random slope too."""
    traits = [S.NormalTrait(name, n) for name in ("skill", "taste")[: len(loadings)]]
    states = [S.LaggedAction("lag"), S.AR1("z", rho=0.6, n=7), *traits]
    features = dict(list(FEATURES.items())[: 3 + len(loadings)])
    theta = [[1.0, 0.5, 1.5, *loadings]]
    return ddc.Model(states, ["out", "active"], features, beta=0.95, theta=theta)


def drawn(loadings: tuple[float, ...], n_periods: int, seed: int, model: ddc.Model) -> ddc.Panel:
    """Return 1,000 units whose traits are all but continuous, as a panel for this model."""
    truth = firms(101 if len(loadings) == 1 else 21, loadings)
    frame = ddc.simulate(truth, 1000, n_periods, seed=seed).to_frame(truth)
    return ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)


def cost(_: int) -> None:
    """Print the CPU time of a default estimate, by the number of joint nodes."""
    ddc.estimate(model := firms(5), drawn((0.6,), 10, 0, model))  # The first call imports much.
    for loadings, sizes in (((0.6,), (5, 9, 17, 33)), ((0.6, 0.4), (5, 9, 17))):
        for n in sizes:
            panel = drawn(loadings, 10, 0, model := firms(n, loadings))
            began = time.process_time()
            ddc.estimate(model, panel)
            print(f"{len(loadings)} trait(s), n = {n}: {time.process_time() - began:.2f} s")


def search(n_panels: int) -> None:
    """Print how often the default search ends as high as a start at the truth, and positive."""
    for loadings, n in (((0.6,), 9), ((0.2,), 9), ((0.6, 0.4), 5)):
        model, reached = firms(n, loadings), 0
        for seed in range(n_panels):
            panel = drawn(loadings, 10, seed, model)
            found, from_truth = (ddc.estimate(model, panel, init=init) for init in ("auto", model))
            is_best = found.converged and found.loglik > from_truth.loglik - 1e-3
            reached += is_best and bool((found.theta[0, 3:] >= 0).all())
        print(f"standard deviations {loadings}: {reached} of {n_panels}", flush=True)


def nodes(_: int) -> None:
    """Print the estimated standard deviation by the length of the panel and by n."""
    for n_periods in (10, 50):
        for n in (5, 9, 17, 33, 65):
            result = ddc.estimate(model := firms(n), drawn((0.6,), n_periods, 0, model))
            row = result.to_frame().loc["sd_fixed"]
            codes = [finding.code for finding in result.findings]
            print(f"{n_periods} periods, n = {n}: {row.estimate:.3f} ({row.std_error:.3f})", *codes)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, search, nodes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for name in options.parts:
        parts[name](options.panels)
