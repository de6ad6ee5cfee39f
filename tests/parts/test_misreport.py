import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import FileError, ModelError
from ddc_torch.parts.first_probabilities import entries_table
from ddc_torch.runs.folder.identity import model_digest

S = ddc.states
WRONG = [[0.9, 0.1, 0.0], [0.05, 0.9, 0.05], [0.0, 0.0, 1.0]]
FEATURES = {"pay": lambda x, a: a["work"] * x.z, "fee": lambda x, a: -a["study"]}


def model_with(misreport, **options):
    states = [S.AR1("z", 0.5, n=3)]
    actions = ["home", "work", "study"]
    return ddc.Model(states, actions, FEATURES, beta=0.9, misreport=misreport, **options)


def symmetric(theta):
    return theta.rate / 2 + (1 - 1.5 * theta.rate) * torch.eye(3)


def matrix_of(model):
    law = entries_table(model.declaration.misreport)
    return law(law.inputs(model.theta.detach(), model.names)).view(-1, 3, 3).numpy()


def test_free_rates_are_parameters_that_leave_the_agent_alone():
    model = model_with(ddc.Free(WRONG))
    assert model.names[2:] == tuple(f"misreport.p{k}" for k in ("0_0", "0_1", "1_0", "1_1", "1_2"))
    assert model.motion_columns == () and model.choice_columns == [0, 1]
    np.testing.assert_allclose(matrix_of(model)[0], WRONG)
    values = {"pay": 1.0, "fee": 0.5}
    solved = (ddc.solve(each.with_parameters(values)).ccp for each in (model, model_with(None)))
    torch.testing.assert_close(*solved)
    two = model.with_parameters(n_types=2).constrain(shared=["misreport"])
    assert set(two.constraints.shared) == set(model.names[2:])


def test_a_function_of_theta_gives_one_rate():
    model = model_with(symmetric, parameters={"rate": 0.1}).with_parameters({"rate": 0.2})
    assert model.names == ("pay", "fee", "rate") and model.motion_columns == ()
    np.testing.assert_allclose(matrix_of(model)[0], 0.1 + 0.7 * np.eye(3), rtol=1e-14)


def test_a_labelled_table_is_read_by_its_labels():
    names = ["home", "work", "study"]
    table = pd.DataFrame(WRONG, names, names).iloc[[2, 0, 1], [1, 2, 0]]
    np.testing.assert_allclose(matrix_of(model_with(table))[0], WRONG)


@pytest.mark.parametrize(
    "misreport",
    [WRONG, ddc.Free(WRONG), lambda theta: symmetric(theta)],
    ids=["known", "free", "f"],
)
def test_copies_keep_it(misreport):
    model = model_with(misreport, parameters={"rate": 0.1} if callable(misreport) else None)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for other in [*copies, model.with_states(S.AR1("z", ddc.Free(0.2), n=4))]:
        np.testing.assert_allclose(matrix_of(other), matrix_of(model))
    assert model_digest(copies[1]) == model_digest(model)


def test_a_run_tells_the_rates_apart():
    other = [WRONG[0], [0.1, 0.8, 0.1], WRONG[2]]
    digests = [model_digest(model_with(each)) for each in (None, WRONG, other, ddc.Free(WRONG))]
    assert len(set(digests)) == 4


def test_a_built_in_model_passes_it_on():
    model = ddc.models.BusEngine(n_states=5, misreport=ddc.Free([[0.99, 0.01], [0.2, 0.8]]))
    assert model.theta[0].tolist() == pytest.approx([10.075, 2.293, 0.99, 0.01, 0.2, 0.8])


@pytest.mark.parametrize(
    ("misreport", "message"),
    [
        (np.eye(2), r"shape \(2, 2\), but the model has 3 actions"),
        (np.transpose(WRONG), "misreport, with a row for each true action"),
        (0.05, "misreport"),
        (ddc.Free(np.eye(3)), "zeros stay zero"),
        ([ddc.Free(WRONG[0]), *WRONG[1:]], "estimated together"),
        (torch.tensor(WRONG, requires_grad=True), r"use ddc\.Free"),
    ],
)
def test_a_bad_matrix_is_refused(misreport, message):
    with pytest.raises(ModelError, match=message):
        model_with(misreport)


def test_anonymous_firms_are_refused():
    with pytest.raises(ModelError, match="Anonymous firms"):
        ddc.models.Cinemas(np.full((5, 5), 0.2), misreport=[[0.9, 0.1], [0.1, 0.9]])


@pytest.mark.parametrize(
    "misreport", [WRONG, ddc.Free(WRONG), symmetric], ids=["known", "free", "f"]
)
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_saved_result_keeps_it(misreport, tmp_path):
    options = {"parameters": {"rate": 0.1}} if callable(misreport) else {}
    model = model_with(misreport, **options).with_parameters({"pay": 1.0, "fee": 0.5})
    result = ddc.estimate(model, ddc.simulate(model, 100, 5), init=model, max_iter=2)
    result.save(path := tmp_path / "result.ddc")
    if options:
        with pytest.raises(FileError, match="needs code of your own"):
            ddc.load(path)
    loaded = ddc.load(path, model=model if options else None)
    np.testing.assert_allclose(matrix_of(loaded.model), matrix_of(result.model))
    with pytest.raises(FileError, match=r"differs|parameters"):
        ddc.load(path, model=model_with(np.full((3, 3), 1 / 3)))


def test_a_function_whose_rows_stop_summing_to_one_is_refused():
    def lopsided(theta):
        return 0.1 + (0.6 + theta.rate) * torch.eye(3)

    model = model_with(lopsided, parameters={"rate": 0.1})
    with pytest.raises(ModelError, match="'misreport' no longer sum to 1 once 'rate'"):
        ddc.estimate(model, ddc.simulate(model, 20, 3))
