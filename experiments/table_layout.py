"""A simulation table as Markdown and as LaTeX."""

import math

import pandas as pd

from ddc_torch.results.reports import escaping

DESIGNS = {
    "true": "Finite dependence",
    "false": "No finite dependence",
    "2.4": "Mildly unstable (RC = 2.4)",
    "4.0": "Very unstable (RC = 4)",
}
NOTE = (
    "Monte Carlo standard errors are in parentheses. R is the number of replications. Time is the "
    "mean {clock} seconds of one estimate with its start, and the paper's is from other "
    "hardware. Iterations leave out those of the start. MSE sums over parameters and types. Paired "
    "is the MSE of the longest row of the same estimator, plus this row's mean difference from it "
    "on the same panels. Bias is the absolute sum of the mean errors, and Noise is what an "
    "unbiased estimator would show for it at this R. Means include runs that did not converge. A "
    "run that failed gave no estimate, and counts as not converged."
)
FIGURES = {
    "seconds": ("Time (s)", 2),
    "mse": ("MSE", 4),
    "bias": ("Bias", 3),
    "iterations": ("Iterations", 1),
    "converged": ("Converged (%)", 1),
}


def cells(rows: pd.DataFrame) -> list[list[str]]:
    """The header and the body of one design's table."""

    def shown(name: str, digits: int) -> list[str]:
        errors = rows.get(f"{name}_se", [math.nan] * len(rows))
        return [
            f"{value:.{digits}f}" * (not math.isnan(value))
            + f" ({error:.{digits}f})" * (not math.isnan(error))
            for value, error in zip(rows[name], errors, strict=True)
        ]

    columns = {"Method": rows.method.str.upper(), "q": rows.q}
    columns |= {"R": rows.replications.astype(str), "Failed": rows.failed.astype(str)}
    for name, (title, digits) in FIGURES.items():
        columns[title] = shown(name, digits)
        if name == "mse":
            columns["Paired"] = shown("paired_mse", digits)
        if name == "bias":
            columns["Noise"] = shown("bias_noise", digits)
        if rows[f"paper_{name}"].notna().any():
            columns[f"Paper:{name}"] = shown(f"paper_{name}", min(digits, 3))
    header = [title.partition(":")[0] for title in columns]
    return [header, *map(list, zip(*columns.values(), strict=True))]


def markdown(frame: pd.DataFrame, clock: str) -> str:
    lines = []
    for design, rows in frame.groupby("design", sort=False):
        header, *body = cells(rows)
        rule = ["---", *["--:"] * (len(header) - 1)]
        lines += [f"**{DESIGNS[str(design)]}**", ""]
        lines += [*(f"| {' | '.join(row)} |" for row in (header, rule, *body)), ""]
    return "\n".join([*lines, NOTE.format(clock=clock), ""])


def latex(frame: pd.DataFrame, clock: str) -> str:
    """Scaled to the width of the line. Needs booktabs and graphicx."""

    def line(row: list[str]) -> str:
        escaped = (r"$\infty$" if cell == "inf" else escaping.latex(cell) for cell in row)
        return " & ".join(escaped) + r" \\"

    header = cells(frame)[0]
    lines = [r"\noindent\resizebox{\linewidth}{!}{%"]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule", line(header)]
    for design, rows in frame.groupby("design", sort=False):
        title = rf"\multicolumn{{{len(header)}}}{{l}}{{\emph{{{DESIGNS[str(design)]}}}}} \\"
        lines += [r"\midrule", title, *map(line, cells(rows)[1:])]
    note = rf"{{\noindent\footnotesize {NOTE.format(clock=clock)}\par}}"
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", "", note, ""])
