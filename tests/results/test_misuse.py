"""An argument of the wrong kind ends in the package's own error, and objects print briefly."""

import inspect
from contextlib import suppress
from dataclasses import fields
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
WRONG = [None, "abc", -2, 2.5, [[1], [2, 3]], {"a": 1}, object(), np.ones(2), torch.ones(2)]


@pytest.fixture(scope="module")
def made():
    rng = np.random.default_rng(0)
    prices = rng.uniform(0.5, 1.5, (240, 2))
    wide = pd.DataFrame(prices, columns=["price.a", "price.b"]).assign(id=np.arange(240) // 6)
    wide["choice"] = np.array(["a", "b"])[(rng.gumbel(size=(240, 2)) - 2 * prices).argmax(1)]
    purchases = ddc.Purchases.from_wide(wide)
    model, panel = ddc.demand.build(purchases, n_grid=2)
    return wide, purchases, ddc.estimate(model, panel, initial_state="conditional", tol=1e-3)


def calls(wide, purchases, result):
    model, panel = result.model, result.panel
    roles = {"unit": "unit", "time": "time", "action": "action", "model": model}
    return {
        "simulate": partial(ddc.simulate, model=model, n_units=2, n_periods=2),
        "from_frame": partial(ddc.Panel.from_frame, frame=panel.to_frame(model), **roles),
        "Panel": partial(ddc.Panel, **{f.name: getattr(panel, f.name) for f in fields(panel)}),
        "select": panel.select,
        "to": result.to,
        "to_frame": result.to_frame,
        "predict": result.predict,
        "fit_paths": result.fit_paths,
        "fit_transitions": result.fit_transitions,
        "paths": partial(ddc.paths, model_or_result=result),
        "diagnose": result.diagnose,
        "wald": lambda value: result.wald({"price": value}),
        "profile": partial(result.profile, label="price", values=[-2.0]),
        "bootstrap": partial(ddc.bootstrap, result=result, n_draws=2),
        "select_types": partial(ddc.select_types, model=model, panel=panel, max_types=1),
        "ratio_test": partial(ddc.likelihood_ratio_test, fewer=result, more=result),
        "latex_table": partial(ddc.latex_table, results=result),
        "from_wide": partial(ddc.Purchases.from_wide, frame=wide),
        "build": partial(ddc.demand.build, purchases=purchases, n_grid=2),
        "elasticities": partial(ddc.demand.elasticities, result=result),
        "price_change": partial(ddc.demand.price_change, result=result, add={"a": 0.1}),
    }


def test_no_wrong_kind_of_value_ends_in_a_bare_error(made):
    bare = []
    for name, call in calls(*made).items():
        # A further argument that no function takes is tried under the name of **options.
        for argument in inspect.signature(call).parameters:
            for value in WRONG:
                try:
                    with suppress(ddc.DDCError):
                        call(**{argument: value})
                except Exception as error:
                    bare.append(f"{name}({argument}={value!r}): {error!r}")
    assert not bare, "\n".join(bare)


def test_a_misspelled_further_argument_is_named(made, tmp_path):
    with pytest.raises(ddc.errors.OptionError, match=r"'seperator'.*'separator'"):
        ddc.Panel.from_file(tmp_path, unit="u", time="t", action="a", seperator=";")
    with pytest.raises(ddc.errors.OptionError, match="'n_grids'"):
        ddc.demand.study(made[1], tmp_path, n_grids=2)
    with pytest.raises(ddc.errors.OptionError, match="directory"):
        ddc.demand.study(made[1], None)


def test_an_unknown_or_missing_argument_is_named(made):
    result = made[2]
    with pytest.raises(ddc.errors.OptionError, match="Did you mean n_draws"):
        ddc.bootstrap(result, n_draw=5)
    with pytest.raises(ddc.errors.OptionError, match="Did you mean frequency"):
        ddc.Panel.from_frame(made[0], unit="id", time="t", action="choice", frequencies="n")
    # A program that caught Python's own error still does.
    with pytest.raises(TypeError, match="n_periods"):
        ddc.simulate(result.model, 5)


def test_objects_print_in_a_line(made):
    _, purchases, result = made
    objects = [result, result.panel, result.predict(), result.draws(500), purchases.sampling]
    objects += [ddc.bootstrap(result, 2), result.profile("price", [-2.0])]
    objects += [result.delta(lambda theta, pi, n=n: theta.repeat(n, 1)) for n in (1, 50)]
    for text in map(repr, objects):
        assert len(text) < 100 and "\n" not in text and "tensor" not in text, text


def test_a_prediction_that_cannot_fit_names_its_remedy(made, monkeypatch):
    monkeypatch.setattr("ddc_torch.support.memory_limits._SMALL", 0)
    monkeypatch.setattr(
        "ddc_torch.support.memory_limits._tightest", lambda device: (15_000, "the machine has")
    )
    with pytest.raises(ddc.errors.SizeError, match=r"panel\.select"):
        made[2].predict()
    assert len(made[2].predict(made[2].panel.select([0, 1])).types) == 2
