"""The manual's examples run, its gallery shows what its scripts print, and its pages are sound."""

import re
import runpy
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from cases import PAGES, PUBLIC_DATA, ROOT, examples

import ddc_torch as ddc

GALLERY = sorted((ROOT / "docs" / "gallery").glob("*.py"))
THOROUGH = {"neural-utility.md", "tastes.md", "training.md", "wages.py"}
SLOW = {"keane_wolpin.py"}


def cases(files):
    return [
        pytest.param(
            file,
            id=file.relative_to(ROOT).as_posix(),
            marks=[pytest.mark.thorough] * (file.name in THOROUGH)
            + [pytest.mark.slow] * (file.name in SLOW),
        )
        for file in files
    ]


@pytest.mark.parametrize("page", cases(filter(examples, PAGES)))
@pytest.mark.filterwarnings("error::ddc_torch.ConvergenceWarning")
def test_examples_run(page, tmp_path, monkeypatch, request):
    blocks = examples(page)
    if re.search(PUBLIC_DATA, "".join(blocks)):
        # Any other file must come from ddc.datasets, as a reader's does.
        for file in request.getfixturevalue("data_dir").glob("scanner/margarine*"):
            (tmp_path / file.name).write_bytes(file.read_bytes())
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for number, block in enumerate(blocks, 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), vars(module))


@pytest.mark.parametrize("script", cases(GALLERY))
@pytest.mark.filterwarnings("error::ddc_torch.ConvergenceWarning")
def test_a_gallery_page_shows_what_its_script_gives(script, tmp_path, monkeypatch, request):
    if "datasets" in script.read_text(encoding="utf-8"):
        request.getfixturevalue("data_dir")
    monkeypatch.chdir(tmp_path)
    table = runpy.run_path(str(script))["table"]
    assert Path(script.stem + ".png").stat().st_size > 5000

    lines = re.findall(r"^\|(.*)\|$", script.with_suffix(".md").read_text(encoding="utf-8"), re.M)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    assert (header[1:], [row[0] for row in rows]) == ([*table.columns], [*table.index])
    for row, values in zip(rows, table.to_numpy(float), strict=True):
        for cell, value in zip(row[1:], values, strict=True):
            shown, digits = float(cell.replace("−", "-") or "nan"), len(cell.partition(".")[2])
            assert shown == pytest.approx(value, abs=10.0**-digits, nan_ok=True), row[0]

    # Rust's values have three or four decimals, and the five firms' have four.
    for ours, theirs in (("Estimate", "Published|Reference"), ("Solved", "Published")):
        found, expected = table.filter(regex=f"^{ours}"), table.filter(regex=f"^({theirs})(,|$)")
        if found.size and expected.size:
            assert np.allclose(found, expected, rtol=2e-6, atol=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_is_short_and_its_links_lead_to_files(page):
    text = page.read_text(encoding="utf-8")
    assert len(text.split()) <= 1500
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", re.sub(r"(?s)\$\$.*?\$\$", "", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = set(re.findall(r"^::: ddc_torch\.(\S+)", text, re.M))
    listed |= {"__version__", "models", *vars(ddc.errors)}
    assert set(ddc.__all__) - listed == set()
    assert [
        name for name in ddc.states.__all__ if not re.search(rf"members: .*\b{name}\b", text)
    ] == []
    # A submodule of the same name would take a function's place on the page.
    for package in (ddc.datasets, ddc.demand):
        assert not {file.stem for file in Path(*package.__path__).iterdir()} & {*package.__all__}
    assert [name for name in ddc.models.__all__ if not {name, f"models.{name}"} & listed] == []
