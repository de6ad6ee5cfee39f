"""Every kind of LaTeX table goes through pdflatex, where that is installed."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from cases import FIRM, duopoly, firms, owners

import ddc_torch as ddc

pytestmark = [
    pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex"),
    pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning"),
    pytest.mark.thorough,
]
NAMES = ["[50%] R&D_1 $#{x}", '*a^b~c\\d <e>|"f`', "θ₁ × βΔ² − été"]


def tables():
    model = firms(dict(zip(NAMES, FIRM.values(), strict=True)))
    panel = replace(ddc.simulate(model, 300, 10), weight=1e5 + np.arange(300))
    mixture = ddc.estimate(model.constrain(bounds={NAMES[0]: (0, 0.8)}), panel, init=model)
    pooled = ddc.estimate(model.with_parameters(n_types=1), panel, max_iter=1)
    yield ddc.latex_table({NAMES[0]: pooled, NAMES[2]: mixture}, [None, "sandwich"])
    change = {"theta": {NAMES[2]: 0.5}, "beta": 0.8, "utility": lambda x, a: 0.1 * a["active"]}
    measures = {NAMES[1]: lambda x, a: x.z}
    yield ddc.counterfactual(mixture, **change, measures=measures, n_periods=2).to_latex()
    free = ddc.estimate(owners(), ddc.simulate(owners(), 200, 8), init=owners())
    yield ddc.latex_table(free, ddc.bootstrap(free, 3))
    game = ddc.estimate(duopoly(), ddc.simulate(duopoly(), 200, 5))
    yield ddc.counterfactual(game, theta={"EC": 0.5}, during=[1], n_periods=3).to_latex()


def test_the_tables_compile(tmp_path):
    body = "\n\n".join(tables())
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}"
    (tmp_path / "paper.tex").write_text(document + r"\end{document}", encoding="utf-8")
    line = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, check=False)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, [row for row in log.splitlines() if row.startswith("!")]
