"""The public Lightning module and data module, in a user's own `Trainer`."""

import functools
import os
import subprocess
import sys
import warnings

import lightning
import numpy as np
import pytest
import torch
from cases import ROOT, assert_close, bent_machine, duopoly, firms, machines, neural_machine
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader

import ddc_torch as ddc
from ddc_torch.errors import OptionError
from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

LBFGS = functools.partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_change=1e-13)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def trainer(**options):
    return lightning.Trainer(**QUIET | {"enable_checkpointing": False} | options)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_it_reaches_the_estimate(precision):
    model = firms(theta=[[1.0, -0.5, 1.0]])
    panel = ddc.simulate(model, 200, 8)
    expected = ddc.estimate(model, panel, initial_state="stationary_ml")
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", "The `srun` command is available")
        fit = trainer(max_epochs=2, precision=precision).fit
        fit(LikelihoodModule(model, optimizer=LBFGS), PanelDataModule(panel))
    assert_close(model.theta, expected.theta, 1e-4)


def test_a_games_maximum_is_epls_estimate():
    game = duopoly()
    panel = ddc.simulate(game, 600, 5)
    expected = ddc.estimate(game, panel, equation="epl", initial_state="conditional")
    module = LikelihoodModule(game, optimizer=LBFGS, initial_state="conditional")
    trainer(max_epochs=4).fit(module, PanelDataModule(panel))
    assert_close(game.theta, expected.theta, 1e-3)


def test_a_network_is_stopped_early_and_restored(tmp_path):
    panel = ddc.simulate(bent_machine(), 400, 10)
    data, module = PanelDataModule(panel, 110, 0.25), LikelihoodModule(neural_machine(), 0.1)
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    callbacks = [EarlyStopping("val_loss", patience=3), best]
    (fitter := trainer(max_epochs=200, callbacks=callbacks, enable_checkpointing=True)).fit(
        module, data
    )
    assert fitter.current_epoch < 100
    loaded = LikelihoodModule.load_from_checkpoint(best.best_model_path, model=neural_machine())
    assert loaded.lr == 0.1
    held_out = loaded(data.val_panel).item()
    assert -held_out / 100 == pytest.approx(best.best_model_score.item(), rel=1e-6)
    assert held_out > bent_machine()(data.val_panel).item() - 8
    assert held_out > neural_machine()(data.val_panel).item() + 20


def test_restrictions_and_beta_stay_in_range():
    model = machines().constrain(bounds={"RC": (None, 4.1)}, shared=["wear"])
    model.beta = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    panel = ddc.simulate(machines(), 60, 10)
    loader = DataLoader(range(60), batch_size=20, collate_fn=panel.select)
    trainer(max_epochs=3).fit(LikelihoodModule(model, 0.6), loader)
    assert model.theta[:, 1].max() <= 4.1 and model.theta[0, 0] == model.theta[1, 0]
    assert model.beta != 0.5 and 0 <= model.beta <= 0.9999


@pytest.mark.parametrize("processes", [1, 3])
def test_every_unit_is_in_one_batch_of_one_process(processes):
    panel, seen = ddc.simulate(machines(), 41, 2), []
    for rank in range(processes):
        data = PanelDataModule(panel, 2, 0.2, seed=5)
        data.trainer = type("Place", (), {"global_rank": rank, "world_size": processes})
        data.trainer.current_epoch = 0
        loaders = data.train_dataloader(), data.val_dataloader()
        seen += [unit for loader in loaders for batch in loader for unit in batch.unit_ids]
    assert sorted(seen) == list(range(41))
    assert data.val_panel.n_units == 8
    assert not np.isin(data.val_panel.unit_ids, data.train_panel.unit_ids).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": 1}, "share of units"),
        ({"validation": "a fifth"}, "share of units"),
        ({"validation": 0.01}, "empty"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_splits(options, message):
    with pytest.raises(OptionError, match=message):
        PanelDataModule(ddc.simulate(machines(), 10, 2), **options)


def test_a_line_search_keeps_beta_in_range_and_a_checkpoint_its_options(tmp_path):
    model = firms(beta=torch.nn.Parameter(torch.tensor(0.9, dtype=torch.float64)))
    data = PanelDataModule(ddc.simulate(firms(beta=0.999), 100, 10))
    module = LikelihoodModule(model, optimizer=LBFGS, initial_state="conditional")
    (fitter := trainer(max_epochs=2)).fit(module, data)
    fitter.save_checkpoint(tmp_path / "last.ckpt")
    loaded = LikelihoodModule.load_from_checkpoint(tmp_path / "last.ckpt", model=firms())
    expected = -model(data.panel, initial_state="conditional").item() / 100
    assert fitter.test(loaded, data, verbose=False)[0]["test_loss"] == pytest.approx(expected)


SCRIPT = """
import functools, sys, cases, lightning, torch, ddc_torch as ddc
from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

search = functools.partial(torch.optim.LBFGS, max_iter=4, line_search_fn="strong_wolfe")
module = LikelihoodModule(cases.firms(), optimizer=search)
data = PanelDataModule(ddc.simulate(cases.firms(), 84, 6), 32, 0.25)
quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
trainer = lightning.Trainer(accelerator="cpu", devices=int(sys.argv[1]), max_epochs=1, **quiet)
trainer.fit(module, data)
losses = [trainer.callback_metrics[name].item() for name in ("train_loss", "val_loss")]
if trainer.is_global_zero:
    torch.save([*losses, *module.model.theta.flatten().tolist()], sys.argv[1])
"""


@pytest.mark.slow
def test_two_processes_have_the_losses_and_line_searches_of_one(tmp_path):
    """Neither the minibatches nor the 21 held-out units split evenly."""
    (tmp_path / "train.py").write_text(SCRIPT)
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    local = os.environ | {"PYTHONPATH": path, "MASTER_ADDR": "127.0.0.1"}
    local |= {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    for count in "12":
        line = [sys.executable, "train.py", count]
        subprocess.run(line, cwd=tmp_path, env=local, check=True, timeout=120)
    assert_close(torch.load(tmp_path / "2"), torch.load(tmp_path / "1"), 1e-6)
