import csv
import random

import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

import ddc_torch as ddc
from ddc_torch.errors import FileError
from ddc_torch.results.reports import escaping


def samples(pieces):
    rng = random.Random(0)
    return ["".join(rng.choices(pieces, k=rng.randint(1, 6))) for _ in range(1000)]


def test_latex_and_html():
    assert escaping.latex("[A&B_1] 5% \\x--y") == r"{[}A\&B\_1{]} 5\% \textbackslash{}x-{}-y"
    assert escaping.latex("θ₁ τιμή") == r"\ensuremath{\theta}\ensuremath{_1} τιμή"
    assert escaping.html('<b a="1">&\n') == "&lt;b a=&quot;1&quot;&gt;&amp; "


def test_markdown_shows_the_text_as_it_is():
    parser = MarkdownIt().enable(["table", "strikethrough"])
    for name in samples([*"\\`*_[]()<>|&~#-+=!1.a ", "&amp;"]):
        if name.strip():
            shown = parser.render(escaping.markdown(name))
            assert shown == f"<p>{escaping.html(name.strip())}</p>\n"


def test_plot_labels_reach_the_legend():
    figure = Figure()
    axes = figure.subplots()
    axes.plot([0, 1], label=escaping.plot_label(r"_a $\nothing$"))
    legend = axes.legend()
    figure.draw_without_rendering()
    assert [t.get_text() for t in legend.get_texts()] == ["\u200b_a \\$\\nothing\\$"]


def test_csv_holds_no_formulas(tmp_path):
    frame = pd.DataFrame(
        {"=h": ["@a", "-1.5", "x;=1"], "n": [-0.1, 1 / 3, None], "c": pd.Categorical(["+a"] * 3)},
        index=pd.MultiIndex.from_tuples([(" =i", -1), ("a\r=b", 2), ("j", 3)], names=["-k", "t"]),
    )
    before = frame.copy()
    ddc.write_csv(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'-k", "t", "'=h", "n", "c"],
            ["' =i", "-1", "'@a", "-0.1", "'+a"],
            ["a\r=b", "2", "-1.5", repr(1 / 3), "'+a"],
            ["j", "3", "x;'=1", "", "'+a"],
        ]
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(FileError, match="cannot be written"):
        escaping.write_csv(frame, tmp_path / "absent" / "out.csv")
