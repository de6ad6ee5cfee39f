"""The public Lightning module and data module, in a user's own `Trainer`."""

import functools
import warnings

import lightning
import numpy as np
import pytest
import torch
from cases import assert_close, bent_machine, duopoly, firms, machines, neural_machine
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
