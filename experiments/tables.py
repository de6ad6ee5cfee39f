"""One of the paper's four simulation tables, by Hydra multirun, beside the paper's figures.

    python experiments/tables.py beta_0.95
    python experiments/tables.py game --replications 50 --methods pv_gmres epl_gmres --q 8

Replications that are already in the output directory are kept, so a command can be repeated after
an interruption, or with more replications for some rows. The table shows all that are there.
Further arguments such as hydra.launcher.partition=short go to ddc-torch.
"""

import argparse
import math
import sys
from pathlib import Path

import pandas as pd
from table_layout import DESIGNS, latex, markdown

from ddc_torch.errors import DDCError
from ddc_torch.results.storage import write_atomically
from ddc_torch.runs import cli
from ddc_torch.runs.tally import squared_errors, tally

PAPER = pd.read_csv(
    Path(__file__).with_name("paper_figures.csv"), comment="#", dtype={"design": str, "q": str}
)
KEYS = ["design", "method", "q"]
PRESETS = {
    ("policy_valuation", "gmres"): "pv_gmres",
    ("policy_valuation", "sa"): "pv_sa",
    ("bellman", "sa"): "bm_sa",
    ("bellman", "anderson"): "bm_ad",
    ("bellman", "newton"): "bm_nt",
    ("euler", "sa"): "ee_sa",
    ("epl", "gmres"): "epl_gmres",
}
PAPER_REPLICATIONS, PAPER_ROUNDING = 500, 0.0005
CLOCKS = {"wall": "wall-clock", "cpu": "CPU"}
BLOCK_SIZE = 50
"""That of study=monte_carlo."""


def design_key(table: str) -> str:
    return "model.competition" if table == "game" else "model.finite_dependence"


def sweep(rows: pd.DataFrame, options: argparse.Namespace, overrides: list[str]) -> int:
    """The rows are not a full grid, so methods with the same designs and q share a multirun."""
    table, count = options.table, options.replications
    common = ["experiment=entry_game"]
    if table != "game":
        common = ["experiment=entry_exit", f"model.beta={table.removeprefix('beta_')}"]
    common += ["study=monte_carlo", f"study.replications={count}", f"output='{options.output}'"]
    common += [f"study.block=range({math.ceil(count / BLOCK_SIZE)})", "estimator.max_iter=100"]
    common += [f"hydra/launcher={options.launcher}"]
    common += [f"hydra.launcher.n_jobs={options.workers}"] * (options.launcher == "joblib")
    grids: dict[tuple[str, str], list[str]] = {}
    for method, own in rows.groupby("method", sort=False):
        grid = ",".join(own.design.unique()), ",".join(own.q.unique())
        grids.setdefault(grid, []).append(str(method))
    worst = 0
    for (designs, qs), methods in grids.items():
        swept = [f"{design_key(table)}={designs}", f"estimator={','.join(methods)}"]
        arguments = ["-m", *common, *swept, f"estimator.q={qs}", *overrides]
        print("ddc-torch", *arguments, flush=True)
        worst = max(worst, cli.main(arguments))
        if worst == cli.INTERRUPTED:
            break
    return worst


def measured(table: str, folder: Path) -> pd.DataFrame:
    """The replications in `folder`, in the paper's order and with its figures."""
    found = tally(folder)
    pairs = zip(found["estimator.equation"], found["estimator.solver"], strict=True)
    warm = found["init._target_"].str.endswith(".NPL").map({True: "pv_", False: ""})
    found["method"] = warm + [PRESETS.get(pair, "other") for pair in pairs]
    found["design"] = found[design_key(table)].astype(str).str.lower()
    found["q"] = found["estimator.q"].astype(str)
    varied = [key for key in found if key.startswith(("model.", "data.", "estimator."))]
    choices = (design_key(table), "estimator.equation", "estimator.solver", "estimator.q")
    mixed = [key for key in varied if key not in choices and found[key].astype(str).nunique() > 1]
    if mixed or found.duplicated(KEYS).any():
        raise DDCError(
            f"{folder} holds runs with different {', '.join(mixed) or 'settings'}. Give each "
            "variant of a table its own --output."
        )
    found[["converged", "converged_se"]] *= 100
    figures = found[[*KEYS, *found.loc[:, "replications":"bias_noise"]]]
    figures = figures.join(paired(figures, squared_errors(folder)))
    paper = PAPER[PAPER.table == table].drop(columns="table").set_index(KEYS).add_prefix("paper_")
    both = paper.reset_index().merge(figures, on=KEYS)
    if len(both) < len(figures):
        raise DDCError(f"{folder} holds rows that this table lacks. Give it its own --output.")
    gap = ((both.paired_mse - both.paper_mse).abs() - PAPER_ROUNDING).clip(lower=0)
    # The paper gives no Monte Carlo error, so its replications are taken to vary as ours do.
    error = both.paired_mse_se * (1 + both.paired_replications / PAPER_REPLICATIONS) ** 0.5
    return both[[*figures, *paper]].assign(errors_from_paper=gap / error)


def paired(rows: pd.DataFrame, squares: pd.DataFrame) -> pd.DataFrame:
    """Each row's MSE, with the longest row of the same estimator as a control variate.

    Rows of one estimator differ little on the same panels, so a short row gains nearly all the
    precision of the long one. A game's EPL is another estimator than its NPL.
    """
    parts = []
    for _, own in rows.groupby([rows.design, rows.method.str.contains("epl")]):
        longest = squares.loc[squares.loc[own.index].count(axis=1).idxmax()]
        seen = squares.loc[own.index].loc[:, longest.notna()]
        differences, count = seen - longest, longest.count()
        # The row's variance over all the panels is the longest's, scaled as on those they share.
        spread = longest.var() * seen.var(axis=1) / (seen - differences).var(axis=1)
        unseen = differences.var(axis=1) * (1 / differences.count(axis=1) - 1 / count)
        columns = {
            "paired_mse": longest.mean() + differences.mean(axis=1),
            "paired_mse_se": (spread / count + unseen) ** 0.5,
            "paired_replications": count,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=PAPER.table.unique().tolist())
    parser.add_argument(
        "--replications", type=int, default=PAPER_REPLICATIONS, help="0 only writes the table"
    )
    parser.add_argument("--methods", nargs="+", choices=PAPER.method.unique().tolist())
    parser.add_argument("--q", nargs="+", choices=PAPER.q.unique().tolist())
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS))
    parser.add_argument("--workers", type=int, default=-1, help="by default, one for each core")
    parser.add_argument(
        "--launcher", default="joblib", choices=["joblib", "submitit_local", "submitit_slurm"]
    )
    parser.add_argument(
        "--clock", default="wall", choices=CLOCKS, help="cpu suits a shared machine"
    )
    parser.add_argument("--output", type=Path, help="by default, logs/tables/TABLE")
    given = sys.argv[1:] if arguments is None else arguments
    overrides = [item for item in given if "=" in item and not item.startswith("-")]
    options = parser.parse_args([item for item in given if item not in overrides])
    options.output = options.output or Path("logs", "tables", options.table)

    rows = PAPER[PAPER.table == options.table]
    for column, wanted in zip(KEYS, (options.designs, options.methods, options.q), strict=True):
        rows = rows[rows[column].isin(wanted or rows[column])]
    if rows.empty:
        parser.error("the paper's table has no such row")
    status = sweep(rows, options, overrides) if options.replications else 0
    try:
        frame = measured(options.table, options.output)
    except DDCError as error:
        print(error, file=sys.stderr)
        return 1
    write_atomically(options.output / "table.csv", frame.to_csv(index=False))
    if options.clock == "cpu":
        frame = frame.assign(seconds=frame.cpu_seconds, seconds_se=frame.cpu_seconds_se)
    shown = markdown(frame, CLOCKS[options.clock])
    write_atomically(options.output / "table.tex", latex(frame, CLOCKS[options.clock]))
    write_atomically(options.output / "table.md", shown)
    near = (frame.errors_from_paper <= 2).sum()
    print(f"\n{shown}\n{near} of {len(frame)} paired MSEs are within two errors of the paper's.")
    print(f"Written to {options.output / 'table'}.md, .csv and .tex")
    return status


if __name__ == "__main__":
    raise SystemExit(main())
