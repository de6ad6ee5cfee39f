"""Figures that compare methods and q on one simulated panel.

    python experiments/convergence.py entry_exit
    python experiments/convergence.py entry_game model.competition=4

`convergence` shows the largest stopping measure by iteration and by time, and `time_against_q`
the total time of an estimate. Further arguments override the experiment's config.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import pandas as pd
from hydra import compose, initialize_config_dir
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import ddc_torch as ddc
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.runs.config import settings

METHODS = {
    "entry_exit": ["pv_gmres", "pv_sa", "bm_sa", "bm_ad", "bm_nt", "ee_sa"],
    "entry_game": ["pv_gmres", "pv_sa", "bm_sa", "epl_gmres"],
}


def trace(model: ddc.Model, panel: ddc.Panel, options: dict) -> pd.DataFrame:
    """One row for each outer step."""
    rows, started = [], time.perf_counter()

    def note(row: dict[str, float]) -> None:
        distance, seconds = max(row[name] for name in MEASURES), time.perf_counter() - started
        rows.append({"iteration": row["iteration"], "distance": distance, "seconds": seconds})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddc.ConvergenceWarning)
        result = ddc.estimate(model, panel, callback=note, progress=False, **options)
    return pd.DataFrame(rows).assign(total=result.seconds, converged=result.converged)


def measure(options: argparse.Namespace) -> pd.DataFrame:
    """Each method's fastest repeat at each q."""
    settings.register_resolvers()
    base = [f"experiment={options.experiment}", f"estimator.tol={options.tol}", *options.overrides]
    with initialize_config_dir(str(settings.CONF), version_base="1.3"):
        methods = options.methods or METHODS[options.experiment]
        configs = {name: compose("config", [*base, f"estimator={name}"]) for name in methods}
    model, panel = settings.load_data(configs[methods[0]])
    traces = []
    for name, config in configs.items():
        for q in options.q:
            chosen = settings.estimator_options(config) | {"q": q if q == math.inf else int(q)}
            try:
                repeats = [trace(model, panel, chosen) for _ in range(options.repeats)]
            except ddc.DDCError as error:
                print(f"{name} is left out: {error}")
                break
            best = min(repeats, key=lambda frame: frame.total.iloc[0])
            traces.append(best.assign(method=name.upper(), q=q))
            print(f"{name} q={q:g}: {len(best)} iterations, {best.total.iloc[0]:.2f} s", flush=True)
    return pd.concat(traces)


def convergence(traces: pd.DataFrame, tol: float) -> Figure:
    """A column for each method, and a line for each q."""
    methods = traces.method.unique()
    figure = Figure(figsize=(1.2 + 2.2 * len(methods), 5.2), layout="constrained")
    grid = figure.subplots(2, len(methods), sharex="row", sharey=True, squeeze=False)
    for axes, (along, label) in zip(
        grid, (("iteration", "Iteration"), ("seconds", "Seconds")), strict=True
    ):
        for axis, method in zip(axes, methods, strict=True):
            for q, own in traces[traces.method == method].groupby("q"):
                axis.semilogy(own[along], own.distance, ".-", markersize=3, label=f"q = {_name(q)}")
            axis.axhline(tol, color="grey", linestyle=":", linewidth=1, label="tolerance")
            axis.set(xlabel=label, title=method if along == "iteration" else "")
            axis.xaxis.set_major_locator(MaxNLocator(4, integer=along == "iteration"))
        axes[0].set(ylabel="Largest stopping measure", xlim=(0, None))
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return figure


def time_against_q(traces: pd.DataFrame, tol: float) -> Figure:
    """A cross marks a run that did not converge."""
    figure = Figure(figsize=(6.8, 4), layout="constrained")
    axis, qs = figure.subplots(), sorted(traces.q.unique())
    totals = traces.drop_duplicates(["method", "q"]).assign(place=lambda f: f.q.map(qs.index))
    for method, own in totals.sort_values("q", kind="stable").groupby("method", sort=False):
        axis.plot(own.place, own.total, "o-", markersize=4, label=method)
    if len(stopped := totals[~totals.converged]):
        axis.plot(stopped.place, stopped.total, "kx", markersize=9, label="not converged")
    axis.set_xticks(range(len(qs)), [_name(q) for q in qs])
    axis.set(xlabel="Inner steps, q", ylabel=f"Seconds to a tolerance of {tol:g}", ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _name(q: float) -> str:
    return "∞" if q == math.inf else f"{q:g}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiment", choices=list(METHODS))
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--methods", nargs="+", help="estimator presets")
    parser.add_argument("--q", nargs="+", type=float, default=[1, 2, 4, 8, 16, math.inf])
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("logs", "figures"))
    options = parser.parse_intermixed_args(arguments)
    traces, stem = measure(options), options.experiment
    options.output.mkdir(parents=True, exist_ok=True)
    traces.to_csv(options.output / f"{stem}_traces.csv", index=False)
    for draw in (convergence, time_against_q):
        for suffix in ("png", "pdf"):
            path = options.output / f"{stem}_{draw.__name__}.{suffix}"
            draw(traces, options.tol).savefig(path, dpi=130)
            print(path)


if __name__ == "__main__":
    main()
