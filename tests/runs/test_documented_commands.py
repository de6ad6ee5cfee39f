"""Every shell command in the README and the docs runs, with arguments added that make it small."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from cases import PAGES, PUBLIC_DATA, ROOT, examples

import ddc_torch as ddc

AGENT = "model.n_grid=3 model.n_types=1 data.n_units=300 data.n_periods=8"
GAME = "model.n_firms=2"
DEMAND = "model.n_grid=2 model.n_types=1 model.beta=0 demand.errors=null standard_errors=null"
SMALLER = {
    r"entry_exit|tables\.py beta": AGENT,
    r"entry_game|tables\.py game": GAME,
    r"monte_carlo": "study.replications=10 study.block_size=1 hydra.launcher.n_jobs=1",
    r"study=bootstrap": "study.replications=4 study.block_size=1",
    r"study=bootstrap.*joblib": "hydra.launcher.n_jobs=1",
    r"study=device": f"{AGENT} trainer.accelerator=cpu",
    r"brand_choice|demand_study": f"{DEMAND} demand.report=false",
    r"experiment=cola": f"{DEMAND} demand.report=false data.n_units=60",
}
OPTIONS = {
    "tables.py": "--replications 1 --workers 1",
    "convergence.py": "--methods pv_gmres --repeats 1",
    "benchmark.py": "--only firms.3 --record --recorded recorded.csv --csv benchmark.csv",
    "peers.py": "--grids 3",
    "compilation.py": "--only firms.3",
    "starts.py": "--seeds 1 --only entry",
    "hidden_states.py": "--replications 1",
    "counterfactuals.py": "--replications 1",
    "continuous.py": "--panels 1",
    "interval_coverage.py": "--replications 2",
    "whole_likelihood.py": "--replications 1",
    "number_of_types.py": "--replications 1 --max-types 3",
    "equilibria.py": "--panels 1 --repeats 1",
    "first_states.py": "--panels 1",
    "random_coefficients.py": "--panels 1 --parts search",
    "restricted_types.py": "--panels 1",
    "biennial_panels.py": "--panels 1 --types 1",
    "reading.py": "--rows 2000 --repeats 1",
    "keane_wolpin.py": "one",
    "demand_var.py": "",
    "neural_basis.py": "--panels 1 --steps 8",
    "gpu.py": "--device cpu --quick --only minibatch",
}
IN_PROCESS = ("tables.py", "convergence.py")
QUICK = (*IN_PROCESS, "benchmark.py")


def documented(program):
    """The distinct commands, in blocks and in running text."""
    found = {}
    for page in PAGES:
        text = page.read_text(encoding="utf-8").replace("\\\n", " ")
        for match in re.finditer(rf"^({program}.*)$|`({program}[^`]*)`", text, re.M):
            found[tuple(shlex.split(match[1] or match[2], comments=True))] = None
    return [list(words) for words in found]


def smaller(words):
    line = " ".join(words)
    extra = " ".join(more for pattern, more in SMALLER.items() if re.search(pattern, line)).split()
    extra = [word for word in extra if "prices=continuous" not in line or "n_grid" not in word]
    return [word for word in extra if "demand_study" not in line or "demand.report" not in word]


def prepare_machines():
    """The module that the page's own example writes, and a file for it."""
    exec(examples(ROOT / "docs" / "how-to" / "configuration.md")[0], {})
    scope = {}
    exec(Path("machines.py").read_text(), scope)
    model = scope["model"](0.9)
    names = {"unit": "serial", "time": "year", "age": "years", "action": "decision"}
    frame = ddc.simulate(model, 200, 10).to_frame(model).rename(columns=names)
    frame.to_stata("machines.dta", write_index=False)


@pytest.mark.parametrize("words", documented("ddc-torch (?:-m )?[a-z]+="), ids=" ".join)
@pytest.mark.thorough
def test_the_command_runs(words, command, request):
    if re.search(PUBLIC_DATA, " ".join(words)):
        request.getfixturevalue("files")
    if "data.path=machines.dta" in words:
        prepare_machines()
    if "study=counterfactual" in words:
        request.getfixturevalue("files")
        assert command("experiment=bus_engine data.path=rust_bus.csv output=logs/buses") == 0
    assert command(*words[1:], *smaller(words)) == 0, command.err
    assert "NOT CONVERGE" not in command.out + command.err
    written = [*Path().rglob("result.json"), *Path().rglob("replications.json")]
    assert written or "gives the CPU's numbers" in command.out


def script_cases():
    for words in documented("python experiments/"):
        marks = [] if Path(words[1]).name in QUICK else [pytest.mark.slow]
        yield pytest.param(words, marks=marks, id=" ".join(words[1:]))


@pytest.mark.parametrize("words", list(script_cases()))
@pytest.mark.thorough
def test_the_script_runs(words, script, request):
    name, arguments = Path(words[1]).name, words[2:]
    if name in ("keane_wolpin.py", "biennial_panels.py"):
        request.getfixturevalue("data_dir")
    if name == "tables.py":
        arguments += ["--q", "4"] * ("--q" not in words)
        arguments += ["--methods", "pv_gmres"] * ("--methods" not in words)
    if "--econirl-python" in arguments:
        # The peer lives in an environment of its own, which the tests do not build.
        place = arguments.index("--econirl-python")
        del arguments[place : place + 2]
    arguments += OPTIONS[name].split()
    if name in IN_PROCESS:
        assert script(name, *arguments, *smaller(words)) == 0
        assert [*Path("logs").rglob("*.csv")]
    else:
        line = [sys.executable, ROOT / words[1], *arguments]
        finished = subprocess.run(line, capture_output=True, text=True, check=False)
        assert finished.returncode == 0, finished.stderr
        assert re.search(r"\d", finished.stdout)


def test_every_script_is_documented():
    named = {Path(words[1]).name for words in documented("python experiments/")}
    scripts = (ROOT / "experiments").glob("*.py")
    runnable = {file.name for file in scripts if "__main__" in file.read_text(encoding="utf-8")}
    assert runnable - named == {"peer_worker.py"}
