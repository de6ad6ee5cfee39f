"""Record a release's interface and stored files, for the tests beside this script.

    git worktree add ../release COMMIT
    PYTHONPATH=../release python tests/released/record.py tests/fixtures/COMMIT

Of names it records those that are exported or documented, with the public members of such classes,
and those that a pickle or a config can hold. The commands' models are tables of round numbers, so
their digests are the same on every machine.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import interface
import lightning
import numpy as np
import stored_models
import torch

import ddc_torch as ddc
from ddc_torch.runs import cli
from ddc_torch.runs.trainers import recorder
from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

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
    "bootstrap": f"{MIXTURE} study=bootstrap study.replications=2",
    "likelihood_ratio": f"{MIXTURE} study=likelihood_ratio study.replications=2",
    "starts": f"{MIXTURE} study=starts study.replications=2",
    "counterfactual": "study=counterfactual study.run=finished +study.theta.theta1=1 "
    "study.n_periods=2",
    "sweep": f"-m {MIXTURE} standard_errors=null",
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


def write_pickles():
    """Each model is stored after a call, so that it holds all that it keeps between calls."""
    logliks = {}
    for group in (stored_models.of_ones_own, stored_models.built_in):
        models = group()
        stored = {name: (model, stored_models.panel_of(model)) for name, model in models.items()}
        for name, (model, panel) in stored.items():
            logliks[name] = model(panel, initial_state="conditional").item()
        states = {name: model.state_dict() for name, model in models.items()}
        torch.save({"pairs": stored, "state_dicts": states}, f"{group.__name__}.pt")
    return {"python": [*sys.version_info[:2]], "logliks": logliks}


def write_checkpoint():
    """That of a user's own `Trainer`."""
    model = stored_models.of_ones_own()["game"]
    module = LikelihoodModule(model, lr=0.125, initial_state="conditional")
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", barebones=True)
    trainer.fit(module, PanelDataModule(stored_models.panel_of(model)))
    trainer.save_checkpoint("lightning.ckpt")
    return model.theta.tolist()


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
    expected = {"module_loglik": write_inputs(), "commands": COMMANDS, "uninterrupted": {}}
    expected |= {"pickles": write_pickles(), "trained_theta": write_checkpoint()}
    signatures = interface.signatures(interface.documented_paths(root))
    pickled = sorted(set().union(*map(interface.names_in_pickles, Path().glob("*.pt"))))
    snapshot = {
        "modules": interface.modules([*signatures, *pickled]),
        "signatures": signatures,
        "pickled": pickled,
        "configs": interface.config_keys(root),
    }
    for name, content in snapshot.items():
        rows = content.items() if isinstance(content, dict) else dict.fromkeys(content).items()
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rows)
        Path(f"{name}.json").write_text(f"{{\n{lines}\n}}\n")

    for name, command in COMMANDS.items():
        run(command, name, interrupted := name.startswith("interrupted"))
        if interrupted:
            with tempfile.TemporaryDirectory() as whole:
                run(command, whole)
                found = json.loads(Path(whole, "result.json").read_text())
            figures = ("theta", "pi", "loglik", "iterations")
            expected["uninterrupted"][name] = {key: found[key] for key in figures}
    Path("expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    # These carry the machine's name or its paths, and the cache is rebuilt on demand.
    for file in [*Path().rglob("events.*"), *Path().rglob("multirun.yaml")]:
        file.unlink()
    for report in Path().rglob("report.txt"):
        report.write_text(report.read_text("utf-8").replace(f"{target}{os.sep}", ""), "utf-8")
    shutil.rmtree("solutions")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
