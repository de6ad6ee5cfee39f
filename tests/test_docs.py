"""Every Python example in the README and the docs runs, and every link leads somewhere."""

import re
import sys
import types

import pytest
from cases import PAGES, PUBLIC_FILES, examples


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
@pytest.mark.filterwarnings("error::ddc_torch.ConvergenceWarning")
def test_examples_run(page, tmp_path, monkeypatch, request):
    blocks = examples(page)
    if re.search(PUBLIC_FILES, "".join(blocks)):
        for file in request.getfixturevalue("data_dir").glob("*/*.*"):
            (tmp_path / file.name).write_bytes(file.read_bytes())
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for number, block in enumerate(blocks, 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
