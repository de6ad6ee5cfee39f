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

from ddc_torch.errors import DDCError
from ddc_torch.results import text
from ddc_torch.results.storage import write_atomically
from ddc_torch.runs import cli
from ddc_torch.runs.tally import tally

PAPER = pd.read_csv(
    Path(__file__).with_name("paper_figures.csv"), comment="#", dtype={"design": str, "q": str}
)
DESIGNS = {
    "true": "Finite dependence",
    "false": "No finite dependence",
    "2.4": "Mildly unstable (RC = 2.4)",
    "4.0": "Very unstable (RC = 4)",
}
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
NOTE = (
    "Monte Carlo standard errors are in parentheses. R is the number of replications. Time is the "
    "mean wall-clock seconds of one estimate with its start, and the paper's is from other "
    "hardware. Iterations leave out those of the start. MSE sums over parameters and types. Bias "
    "is the absolute sum of the mean errors, and Noise is what an unbiased estimator would show "
    "for it at this R. Means include runs that did not converge. A run that failed gave no "
    "estimate, and counts as not converged."
)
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
    paper = PAPER[PAPER.table == table].drop(columns="table").set_index(KEYS).add_prefix("paper_")
    both = paper.reset_index().merge(figures, on=KEYS)
    if len(both) < len(figures):
        raise DDCError(f"{folder} holds rows that this table lacks. Give it its own --output.")
    return both[[*figures, *paper]]


def cells(rows: pd.DataFrame) -> list[list[str]]:
    """The header and the body of one design's table."""

    def shown(value: float, digits: int) -> str:
        return "" if math.isnan(value) else f"{value:.{digits}f}"

    columns = {"Method": rows.method.str.upper(), "q": rows.q}
    columns |= {"R": rows.replications.astype(str), "Failed": rows.failed.astype(str)}
    titles = {"seconds": "Time (s)", "mse": "MSE", "bias": "Bias", "iterations": "Iterations"}
    titles["converged"] = "Converged (%)"
    for name, digits in {
        "seconds": 2,
        "mse": 4,
        "bias": 3,
        "iterations": 1,
        "converged": 1,
    }.items():
        columns[titles[name]] = [
            shown(value, digits) + f" ({shown(error, digits)})" * (not math.isnan(error))
            for value, error in zip(rows[name], rows[f"{name}_se"], strict=True)
        ]
        if name == "bias":
            columns["Noise"] = [shown(value, digits) for value in rows.bias_noise]
        if rows[f"paper_{name}"].notna().any():
            columns[f"Paper:{name}"] = [shown(v, min(digits, 3)) for v in rows[f"paper_{name}"]]
    header = [title.partition(":")[0] for title in columns]
    return [header, *map(list, zip(*columns.values(), strict=True))]


def markdown(frame: pd.DataFrame) -> str:
    lines = []
    for design, rows in frame.groupby("design", sort=False):
        header, *body = cells(rows)
        rule = ["---", *["--:"] * (len(header) - 1)]
        lines += [f"**{DESIGNS[str(design)]}**", ""]
        lines += [*(f"| {' | '.join(row)} |" for row in (header, rule, *body)), ""]
    return "\n".join([*lines, NOTE, ""])


def latex(frame: pd.DataFrame) -> str:
    """Needs booktabs."""

    def line(row: list[str]) -> str:
        return (
            " & ".join(r"$\infty$" if cell == "inf" else text.latex(cell) for cell in row) + r" \\"
        )

    header = cells(frame)[0]
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule", line(header)]
    for design, rows in frame.groupby("design", sort=False):
        title = rf"\multicolumn{{{len(header)}}}{{l}}{{\emph{{{DESIGNS[str(design)]}}}}} \\"
        lines += [r"\midrule", title, *map(line, cells(rows)[1:])]
    return "\n".join(
        [*lines, r"\bottomrule", r"\end{tabular}", "", rf"{{\footnotesize {NOTE}}}", ""]
    )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=PAPER.table.unique().tolist())
    parser.add_argument("--replications", type=int, default=500, help="0 only writes the table")
    parser.add_argument("--methods", nargs="+", choices=PAPER.method.unique().tolist())
    parser.add_argument("--q", nargs="+", choices=PAPER.q.unique().tolist())
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS))
    parser.add_argument("--workers", type=int, default=-1, help="by default, one for each core")
    parser.add_argument(
        "--launcher", default="joblib", choices=["joblib", "submitit_local", "submitit_slurm"]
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
    write_atomically(options.output / "table.tex", latex(frame))
    write_atomically(options.output / "table.md", markdown(frame))
    print(f"\n{markdown(frame)}\nWritten to {options.output / 'table'}.md, .csv and .tex")
    return status


if __name__ == "__main__":
    raise SystemExit(main())
