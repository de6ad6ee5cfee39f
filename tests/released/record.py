"""Record a release's interface and stored files, for the tests beside this script.

    git worktree add ../release COMMIT
    PYTHONPATH=../release python tests/released/record.py tests/fixtures/COMMIT

The models are tables of round numbers, so their digests are the same on every machine.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import interface
import numpy as np
import torch

import ddc_torch as ddc
from ddc_torch.runs import cli, recorder

MODEL = "model=arrays model.path=model.json"
MIXTURE = (
    f"{MODEL} data=table data.path=panel.csv data.unit=unit data.time=time data.state=state "
    "data.action=action estimator.n_starts=1"
)
COMMANDS = {
    "finished": MIXTURE,
    "interrupted_em": MIXTURE,
    "interrupted_adam": f"{MIXTURE} trainer=gradient",
    "interrupted_lbfgs": f"{MIXTURE} trainer=gradient trainer.optimizer=lbfgs trainer.tol=1e-4",
    "monte_carlo": f"{MODEL} study=monte_carlo study.replications=2 data.n_units=150 "
    "data.n_periods=8 data.cache=solutions estimator.n_starts=1",
}


def write_inputs():
    rng = np.random.default_rng(0)
    arrays = {
        "features": rng.integers(-4, 5, (6, 2, 2)) / 4,
        "transitions": (1 + rng.multinomial(10, np.ones(6) / 6, (2, 6))) / 16,
        "theta": np.array([[1.5, -1.0], [-1.0, 1.5]]),
    }
    spec = {name: values.tolist() for name, values in arrays.items()} | {"beta": 0.875}
    Path("model.json").write_text(json.dumps(spec) + "\n")
    model = ddc.LinearModel(**spec)
    panel = ddc.simulate(model, 100, 8)
    panel.to_frame().to_csv("panel.csv", index=False)
    loglik = model(panel).item()
    torch.save({"model": model.with_parameters(), "state_dict": model.state_dict()}, "module.pt")
    return loglik


def run(command, folder, interrupted=False):
    record = recorder.Recorder.record

    def stopping(self, *arguments, **options):
        record(self, *arguments, **options)
        raise KeyboardInterrupt

    with mock.patch.object(recorder.Recorder, "record", stopping if interrupted else record):
        status = cli.main([*command.split(), f"output={folder}"])
    assert status == (cli.INTERRUPTED if interrupted else 0)


def main(target):
    root = Path(ddc.__file__).parents[1]
    target.mkdir(parents=True)
    os.chdir(target)
    paths = interface.documented_paths(root)
    snapshot = {
        "modules": interface.modules(),
        "signatures": interface.signatures(paths),
        "configs": interface.config_keys(root),
    }
    for name, content in snapshot.items():
        rows = content.items() if isinstance(content, dict) else dict.fromkeys(content).items()
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rows)
        Path(f"{name}.json").write_text(f"{{\n{lines}\n}}\n")

    expected = {"module_loglik": write_inputs(), "commands": COMMANDS, "uninterrupted": {}}
    for name, command in COMMANDS.items():
        run(command, name, interrupted := name.startswith("interrupted"))
        if interrupted:
            with tempfile.TemporaryDirectory() as whole:
                run(command, whole)
                found = json.loads(Path(whole, "result.json").read_text())
            figures = ("theta", "pi", "loglik", "iterations")
            expected["uninterrupted"][name] = {key: found[key] for key in figures}
    Path("expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    # Event files carry the machine's name, and the cache is rebuilt on demand.
    for events in Path().rglob("events.*"):
        events.unlink()
    shutil.rmtree("solutions")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
