"""A study's report: Markdown, with PNG figures and CSV tables beside it."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from ddc_torch.demand import figures
from ddc_torch.demand.study_results import DemandStudy, FitAnalysis, HouseholdGroup
from ddc_torch.errors import FileError
from ddc_torch.inference.parameters import UNDETERMINED
from ddc_torch.models import BrandChoice
from ddc_torch.results.reports.escaping import markdown, write_csv

_ERRORS = {
    "delta": "Standard errors, in parentheses, are by the delta method.",
    "draws": "Standard errors, in parentheses, are deviations over draws of the parameters.",
}
_BASES = (
    "Each fit approximates its values by the polynomials below. Elasticities and welfare are "
    "computed on ever more polynomials and points until they settle, or a warning is listed."
)
_SIMULATED = (
    "**The data are simulated** from a known design. Nothing here is an estimate for a real "
    "market, nor a replication of a published one."
)


def prepare_directory(folder: Path) -> Path:
    """Make the report's folder, and check that it can be written before any estimate is made."""
    with _writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return folder


def write_report(study: DemandStudy, folder: Path) -> None:
    """Write report.md, and the files that it links to."""
    for name, table in study.tables.items():
        write_csv(table, folder / f"{name}.csv")
    with _writing_to(folder):
        text = "\n\n".join(_sections(study, folder)) + "\n"
        (folder / "report.md").write_text(text, encoding="utf-8")


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"The report cannot be written to {folder}: {error.strerror}. Check the path."
        raise FileError(message) from error


def _picture(path: Path | str, description: str, figure: Figure) -> str:
    """Save the figure as a PNG at this path, and return the link that shows it."""
    figure.savefig(f"{path}.png", dpi=130)
    return f"![{description}]({Path(path).name}.png)"


def describe_grid(model: BrandChoice) -> str:
    """Describe the price process, and its grid if it has one."""
    process = model.price_process
    flat = [brand for brand, n in zip(model.actions, process.n_grid, strict=True) if n == 1]
    family = "independent AR(1) processes" if process.independent else "a VAR(1)"
    if None in process.n_grid:
        text = f"Prices are continuous, with no grid, and follow {family}."
        return text + (f" These never vary: {', '.join(flat)}." if flat else "")
    counts = sorted(set(process.n_grid), reverse=True)
    points = " or ".join(str(count) for count in counts if count > 1 or len(counts) == 1)
    text = f"Prices follow {family} on {points} points each, which gives {model.n_states:,} states."
    text += f" These have one point, at the mean: {', '.join(flat)}." if flat else ""
    return text + " So coarse a grid is rough, and prices=continuous needs none." * (counts[0] == 2)


def _sections(study: DemandStudy, folder: Path) -> Iterator[str]:
    yield "# Demand study"
    if study.truth:
        yield _SIMULATED
    yield f"The policy is permanent: {markdown(study.policy)}."
    yield (
        "Elasticities are the effects of a 1% rise in one price: for one trip and by surprise in "
        "the short run, and for good in the long run. Compensating variation is the one-time "
        "payment to a household that makes up for the policy, in the unit of the prices, with one "
        f"unit bought on each trip. The discount factor is {study.groups[0].model.beta:g}."
    )
    if study.errors:
        yield f"{_ERRORS[study.errors]} They take the price process as known. Intervals are 95%."
    if study.dropped is not None and study.dropped.to_numpy().any():
        yield "Dropped from the input:"
        yield _table(study.dropped.map("{:,}".format), "Rule")
    yield "## Welfare against the number of types"
    yield _picture(folder / "welfare", "Compensating variation against M", figures.welfare(study))
    for number, group in enumerate(study.groups, 1):
        yield from _group(study, group, folder / f"group{number}")
    yield "## Time"
    yield "Wall-clock time of each estimate, with its search over starts."
    yield _picture(folder / "time", "Seconds against M", figures.seconds(study))
    yield "## Tables"
    yield "\n".join(f"- [{name}.csv]({name}.csv)" for name in study.tables)


def _group(study: DemandStudy, group: HouseholdGroup, stem: Path) -> Iterator[str]:
    yield f"## {markdown(group.label)}"
    households, choices = group.panel.sample_size, group.panel.n_observations
    sample = f"{households:,} households make {choices:,} choices with a lag."
    if group.panel.weight is not None:
        sample += f" All figures are weighted by {markdown(group.panel.column('weight'))}."
    if group.panel.cluster is not None:
        column = markdown(group.panel.column("cluster"))
        sample += f" The households form {group.panel.n_clusters:,} clusters by {column}."
    yield f"{sample} {markdown(describe_grid(group.model))}"
    yield "### Shares and repeat rates"
    shares = {
        "Share (%)": (100 * group.shares["share"]).map(lambda x: _number(x, digits=1)),
        "Repeat (%)": (100 * group.shares["repeat_rate"]).map(lambda x: _number(x, digits=1)),
        "Mean price": group.shares["mean_price"].map("{:.4g}".format),
    }
    yield _table(pd.DataFrame(shares), "Brand")
    yield _picture(f"{stem}_shares", "Shares and repeat rates", figures.shares(group))
    yield from _price_process(group.model)
    yield "### Against the number of types"
    if study.results[group.label]:
        yield _table(_fits(_rows(study.tables["fits"], group.label)), "M")
        if group.panel.weight is not None:
            yield "The log-likelihood has the weights as given, and the BIC at a mean of 1."
    fits = study.results[group.label].items()
    if bases := [
        f"- M = {m}: {markdown(str(r.approximation))}." for m, r in fits if r.approximation
    ]:
        yield _BASES
        yield "\n".join(bases)
    notes = [f"- {markdown(note)}" for note in group.notes]
    notes += [f"- M = {m}: {markdown(n)}" for m, f in group.findings.items() for n in f.notes]
    if notes:
        yield "**Warnings**\n\n" + "\n".join(notes)
    columns = {f"M = {m}": _headlines(analysis) for m, analysis in group.findings.items()}
    if study.truth:
        columns = {"True": _headlines(study.truth), **columns}
    if any(columns.values()):
        yield _table(pd.DataFrame(columns, dtype=object).fillna("not given"), "")
    if bias := _bias(group, study.truth):
        yield bias
    figure = figures.own_elasticities(group, study.truth)
    yield _picture(f"{stem}_own_elasticities", "Own-price elasticities against M", figure)
    if (count := study.shown(group)) is not None:
        yield from _detail(study, group, count, stem)


def _price_process(model: BrandChoice) -> Iterator[str]:
    yield "### The price process"
    text = "Persistence is the effect of a brand's price on its own price at the next trip."
    links = " The effects between brands and the shocks' correlations are in price_process.csv."
    yield markdown(text + links * (not model.price_process.independent))
    frame = model.price_process.to_frame()
    columns = {
        "Mean": frame["mean"].map("{:.4g}".format),
        "Persistence": frame["persistence"].map("{:z.3f}".format),
        "Shock's standard deviation": frame["shock_sd"].map("{:.3g}".format),
    }
    if "n_pairs" in frame:
        columns["Pairs of trips"] = frame["n_pairs"].map("{:,}".format)
    yield _table(pd.DataFrame(columns), "Brand")


def _detail(study: DemandStudy, group: HouseholdGroup, count: int, stem: Path) -> Iterator[str]:
    analysis, title = group.findings[count], f"{group.label}, M = {count}"
    result, elasticities, change = analysis.result, analysis.elasticities, analysis.price_change
    assert result and elasticities and change
    yield f"### In detail: M = {count}"
    if len(group.findings) > 1 and count != study.benchmark:
        yield "This fit has the lowest BIC, with converged fits taken first."
    parameters = _rows(study.tables["parameters"], group.label, count)
    cells = _cells(parameters, digits=3)
    cells = cells.where(parameters["note"] != UNDETERMINED, UNDETERMINED)
    type_names = {k: "All types" if k == "all" else f"Type {k}" for k in cells.index.unique("type")}
    by_type = pd.DataFrame({label: cells.xs(m) for m, label in type_names.items()})
    yield _table(by_type.reindex(cells.index.unique("parameter")).fillna(""), "Parameter")
    yield "Long-run elasticities. A row's share responds to a column's price."
    brands = list(group.model.actions)
    matrix = _cells(_rows(elasticities.table, "all", "long")).to_numpy().reshape(len(brands), -1)
    yield _table(pd.DataFrame(matrix, brands, brands), "Brand")
    figure = figures.cross_elasticities(elasticities, title)
    yield _picture(f"{stem}_cross", "Long-run matrix", figure)
    yield "Long-run shares (%) before and after the policy."
    shares = 100 * _rows(change.shares, "all")
    columns = {
        name.capitalize(): _cells(shares, name, f"{name}_std_error", 1)
        for name in ("before", "after", "change")
    }
    yield _table(pd.DataFrame(columns), "Brand")
    changed = [str(brand) for brand in (*study.add, *study.multiply)]
    brand = str(group.shares["share"][changed].idxmax())
    figure = figures.profiles(elasticities, change, result.pi.tolist(), brand, title)
    yield _picture(f"{stem}_types", "Profiles by type", figure)


def _rows(table: pd.DataFrame, *keys: str | int) -> pd.DataFrame:
    for key in keys:
        table = table[table.index.get_level_values(0) == key].droplevel(0)
    return table


def _fits(fits: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Log-likelihood": fits["loglik"].map("{:.2f}".format),
        "BIC": fits["bic"].map("{:.1f}".format),
        "Converged": fits["converged"].map({True: "yes", False: "NO"}),
        "Seconds": fits["seconds"].map("{:.2f}".format),
    }
    return pd.DataFrame(columns)


def _headlines(analysis: FitAnalysis) -> dict[str, str]:
    cells = {}
    if analysis.price_change:
        money = _cells(analysis.price_change.compensating_variation, digits=3)
        cells["Compensating variation"] = money["all"]
    if analysis.elasticities:
        for horizon in ("long", "short"):
            own_price = _cells(analysis.elasticities.own(horizon))
            label = f"{horizon.capitalize()}-run elasticity"
            cells |= {f"{label}, {brand}": cell for brand, cell in own_price.items()}
    return cells


def _bias(group: HouseholdGroup, truth: FitAnalysis | None) -> str:
    """Tabulate how far each estimate from a simulated panel is from the truth."""
    if not (truth and truth.elasticities and truth.price_change):
        return ""
    lines = []
    for count, analysis in group.findings.items():
        if not (analysis.elasticities and analysis.price_change):
            continue
        estimated, true = analysis.elasticities.own, truth.elasticities.own
        short, long = ((estimated(h) / true(h))["estimate"].mean() for h in ("short", "long"))
        money, true_money = (
            change.compensating_variation["estimate"]["all"]
            for change in (analysis.price_change, truth.price_change)
        )
        ratios = [short, long, money / true_money if true_money else math.nan]
        lines.append(pd.Series([_number(100 * (x - 1), digits=1) for x in ratios], name=count))
    if not lines:
        return ""
    names = ["Short-run own elasticities", "Long-run own elasticities", "Compensating variation"]
    return (
        "Bias: the error in size, as a percentage of the true value, averaged over the brands.\n\n"
        + _table(pd.DataFrame(lines).set_axis(names, axis=1), "M")
    )


def _cells(
    table: pd.DataFrame, value: str = "estimate", error: str = "std_error", digits: int = 2
) -> pd.Series:
    pairs = zip(table[value], table[error], strict=True)
    return pd.Series([_number(x, spread, digits) for x, spread in pairs], table.index)


def _number(value: float, error: float = math.nan, digits: int = 2) -> str:
    if math.isnan(value):
        return "not given"
    # Money and price coefficients may be on any scale.
    digits += max(0, -1 - math.floor(math.log10(abs(value)))) if digits > 2 and value else 0
    return f"{value:z.{digits}f}" + ("" if math.isnan(error) else f" ({error:.{digits}f})")


def _table(cells: pd.DataFrame, corner: str) -> str:
    rows = [[corner, *cells.columns], *cells.itertuples(name=None)]
    lines = ["| " + " | ".join(map(markdown, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|---|" + "---:|" * cells.shape[1], *lines[1:]])
