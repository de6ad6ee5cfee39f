"""Nothing that a release offered may go: import paths, names, arguments, defaults, config keys."""

import importlib
import json
import pkgutil
import re
import subprocess
import sys
import types

import interface
import pytest
from cases import PUBLIC_FILES, RELEASES, ROOT

from ddc_torch.runs.config.settings import OPERATIONAL
from ddc_torch.runs.folder.identity import LATER_KEYS

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def test_every_module_can_be_imported(release):
    for name in recorded(release, "modules"):
        assert importlib.import_module(name).__name__.startswith("ddc_torch.")


def test_every_name_in_a_pickle_is_there(release):
    names = recorded(release, "pickled") if (release / "pickled.json").exists() else ()
    assert all(callable(pkgutil.resolve_name(name)) for name in names)


@pytest.mark.thorough
def test_old_paths_are_attributes_without_an_import(release):
    old = "ddc.estimation.updates is ddc.updates and ddc.results.storage.load is ddc.load"
    subprocess.run([sys.executable, "-c", f"import ddc_torch as ddc; assert {old}"], check=True)


def test_every_call_still_fits(release):
    signatures = recorded(release, "signatures")
    assert [n for n, old in signatures.items() if interface.breaks(old, interface.look_up(n))] == []


def test_a_later_config_key_leaves_old_folders_alone(release):
    """It must be unset by default, free to change on resuming, or listed with its default."""
    known = {key for keys in recorded(release, "configs").values() for key in keys}
    for file, keys in interface.config_keys(ROOT).items():
        for key in keys.keys() - known if file in recorded(release, "configs") else ():
            dotted = {key, f"{file.partition('/')[0]}.{key}"}
            harmless = {*OPERATIONAL, *(k for k, v in LATER_KEYS.items() if v == keys[key])}
            assert keys[key] is None or dotted & harmless, (file, key)


def test_config_keys_keep_their_defaults(release):
    def meaning(value):
        is_target = isinstance(value, str) and value.startswith("ddc_torch.")
        return pkgutil.resolve_name(value) if is_target else value

    today = interface.config_keys(ROOT)
    for file, keys in recorded(release, "configs").items():
        assert keys.keys() <= today[file].keys()
        # A key that had to be given may gain a default: every command that ran gave it.
        had = {key: meaning(value) for key, value in keys.items() if value != "???"}
        now = {key: meaning(today[file][key]) for key in had}
        if "defaults" in had:
            # A new group that selects nothing by default changes no command.
            is_new = [item not in had["defaults"] for item in now["defaults"]]
            pairs = zip(now["defaults"], is_new, strict=True)
            now["defaults"] = [item for item, new in pairs if not new or [*item.values()] != [None]]
        assert now == had


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["a", "b=1", "keyword c=2"], False),
        (["a", "b=1", "c=2", "d=0", "**"], False),
        (["a", "keyword b=1", "keyword c=2"], True),
        (["a", "d=0", "b=1", "keyword c=2"], True),
        (["a", "b=2", "keyword c=2"], True),
        (["a", "b=1", "keyword c=2", "keyword d"], True),
        (["a", "b=1"], True),
        (None, True),
    ],
)
def test_a_break_is_noticed(new, broken, release):
    assert interface.breaks(["a", "b=1", "keyword c=2"], new) == broken


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ddc_torch.ConvergenceWarning")
def test_the_released_examples_run(release, tmp_path, monkeypatch, data_dir):
    def git(*arguments):
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=False)
        if done.returncode:
            pytest.skip("needs the project's git history")
        return done.stdout.decode()

    pages, count = git("ls-tree", "-r", "--name-only", release.name, "README.md", "docs").split(), 0
    monkeypatch.setattr(sys, "path", [*sys.path])
    for page in filter(re.compile(r".*\.md|docs/gallery/.*\.py").fullmatch, pages):
        text = git("show", f"{release.name}:{page}")
        is_script = page.endswith(".py")
        blocks = [text] if is_script else re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)
        (folder := tmp_path / page).mkdir(parents=True)
        if re.search(PUBLIC_FILES, "".join(blocks)):
            for file in data_dir.glob("*/*.*"):
                (folder / file.name).write_bytes(file.read_bytes())
        monkeypatch.chdir(folder)
        monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
        for block in blocks:
            exec(compile(block, page, "exec"), vars(module))
        count += len(blocks)
    assert count > 30
