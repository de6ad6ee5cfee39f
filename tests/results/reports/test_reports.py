"""Summaries, tables, plots and the choice of the number of types."""

import dataclasses
import math
import re
import shutil
import subprocess

import pytest
from cases import assert_close, random_arrays
from matplotlib._pylab_helpers import Gcf

import ddc_torch as ddc
from ddc_torch.api.type_selection import TypeSelection
from ddc_torch.errors import OptionError, SolverError

NAMES = ["cost_%&", "<b>$x^$</b>", "[\\input{x}\x1b"]


@pytest.fixture(scope="module")
def selection():
    theta = [[1.5, -0.5, 0.3], [-1.0, -0.5, 1.0]]
    options = {"names": NAMES, "actions": ["$a^$", "b", "c"], "shared": [NAMES[1]]}
    model = ddc.LinearModel(*random_arrays(d=3), 0.9, theta=theta, pi=[0.7, 0.3], **options)
    return ddc.select_types(model, ddc.simulate(model, 300, 8), 3, tol=1e-4, n_starts=2)


def test_selection(selection):
    table, best = selection.table, selection.best
    assert selection.n_types == 2 and table.parameters.tolist() == [3, 6, 9]
    assert table.loglik.is_monotonic_increasing
    assert table.bic[2] == pytest.approx(6 * math.log(300) - 2 * best.max_loglik)
    assert table.aic[2] == pytest.approx(12 - 2 * best.max_loglik)
    entropy = -(best.posterior * best.posterior.log2()).sum(1).mean()
    assert table.entropy.tolist()[:2] == [0, pytest.approx(float(entropy))]
    assert "BIC chooses 2 types." in str(selection)


def test_an_unconverged_fit_is_marked_and_not_chosen(selection):
    spoilt = TypeSelection(
        selection.results | {2: dataclasses.replace(selection.best, converged=False)}
    )
    assert spoilt.n_types != 2 and spoilt.table.note[2] == "not converged"
    assert "although its BIC is lower" in str(spoilt)
    with pytest.warns(ddc.ConvergenceWarning, match="did not converge"):
        none = ddc.select_types(
            selection.best.model, selection.best.panel, 1, max_iter=1, tol=1e-14
        )
    with pytest.raises(SolverError, match="No fit converged"):
        _ = none.best


def test_summary_and_frame(selection):
    result = dataclasses.replace(selection.best, warnings=("Mind this.",), covariances={})
    assert "std. error" not in result.summary(None) and not result.covariances
    text, frame = result.summary(), result.to_frame()
    for part in ("300 units, 2,400 observations", "sandwich", "Type 2", "All types", "Mind this."):
        assert part in text
    assert result.method.reasons[0][:30] in text and "\x1b" not in text
    assert_close(frame.std_error[:-1].tolist(), result.standard_errors(), 1e-15)
    for row in frame.itertuples():
        assert re.search(rf"{row.estimate:.4f} +{row.std_error:.4f}", text)
    half = (frame.upper - frame.estimate).iloc[0]
    assert half == pytest.approx(1.959964 * frame.std_error.iloc[0])
    assert frame.lower["pi[1]"] == pytest.approx(1 - frame.upper["pi[2]"])
    page = result._repr_html_()
    assert "&lt;b&gt;$x^$" in page and "<b>$x" not in page


def test_latex_table(selection):
    one, two = selection.results[1], selection.best
    table = ddc.latex_table({"50%": one, "Two": two}, ["bhhh", "sandwich"], labels={"pi": r"$\pi$"})
    first = table.splitlines()[table.splitlines().index(r"\midrule") + 1]
    values = [float(v) for v in (one.theta[0, 0], *two.theta[:, 0])]
    assert first == r"cost\_\%\& & ${:.3f}$ & ${:.3f}$ & ${:.3f}$ \\".format(*values)
    assert rf"\multicolumn{{2}}{{c}}{{${float(two.theta[0, 1]):.3f}$}}" in table
    assert r"Standard errors of 50\%: BHHH" in table and r"\input" not in table
    with pytest.raises(OptionError, match="Give a result"):
        ddc.latex_table([])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(selection, tmp_path):
    tables = ddc.latex_table(list(selection.results.values())) + ddc.latex_table(selection.best)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(head + tables + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.thorough
def test_plots_draw_without_pyplot(selection):
    result, before = selection.best, Gcf.get_num_fig_managers()
    figures = [result.plot_convergence(), result.plot_fit("time"), selection.plot()]
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    observed = figures[1].axes[1].lines[1].get_ydata()
    assert_close(observed, (result.panel.action.view(300, 8) == 1).double().mean(0), 1e-12)
    assert Gcf.get_num_fig_managers() == before
    with pytest.raises(OptionError, match="'state', 'time'"):
        result.plot_fit("mileage")
