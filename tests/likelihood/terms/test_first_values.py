"""The first values of hidden variables: their states, their term in the likelihood, and draws."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.terms.first_values import (
    first_reads_state,
    first_value_sources,
    possible_first,
)
from ddc_torch.runs.folder.identity import model_digest

S = ddc.states
STICKY = [[0.8, 0.2], [0.3, 0.7]]
YEARS = torch.arange(6.0, dtype=torch.float64)


def years_worked(theta, x):
    share = (theta.base + theta.slope * (x.school == "college")).sigmoid()
    return torch.distributions.Binomial(x.age[:, None], share[:, None]).log_prob(YEARS).exp()


def mood_given_years(theta, x):
    good = (theta.slope * x.years - 1).sigmoid()
    return [1 - good, good]


def careers(first=years_worked, lag=False):
    states = [
        S.Period("age", 0, 5),
        S.Stock("years", 6, {"work": 1}, hidden=True, first=first),
        *[S.LaggedAction("lag")] * lag,
        S.Trait("school", ["high", "college"]),
        S.Markov("mood", STICKY, hidden=True, first=mood_given_years),
    ]
    return ddc.Model(
        states,
        ["home", "work"],
        {"wage": lambda x, a: a["work"] * (0.3 * x.years + x.mood - 1)},
        beta=0.9,
        parameters={"wage": 1.0, "base": 0.2, "slope": 0.5},
        reachable_from={"age": 0, "years": 0} | ({"lag": "home"} if lag else {}),
    )


def duopoly(first=(0.5, 0.3, 0.2), **options):
    states = [S.Stock("skill", 3, {"train": 1}, hidden=True, first=first), S.Markov("z", STICKY)]
    features = {"pay": lambda x, a: a["train"] * (x.skill - x.z) - a["quit"]}
    actions = ["rest", "train", "quit"]
    return ddc.Model(states, actions, features, beta=0.9, n_players=2, terminal=["quit"], **options)


def rows_in(model, states):
    n = len(states)
    action, index = torch.zeros(n, model.n_players, dtype=torch.int64), pd.RangeIndex(n)
    return Observations(torch.arange(n), action[:, 0], states, action, index, index)


def log_first(model, states, theta):
    sources = first_value_sources(model, rows_in(model, states))
    return sum(source.term(theta).log_density for source in sources)


def table_of(space):
    states = torch.arange(space.size)
    return pd.DataFrame({name: space.position(name, states).numpy() for name in space.names})


@pytest.mark.parametrize(
    "build",
    [lambda: careers(lag=True), duopoly, lambda: duopoly([1, 0, 0], reachable_from={"skill": 0})],
)
def test_the_space_fills_in_hidden_values(build):
    space = build().space
    table, states = table_of(space), torch.arange(space.size)
    names = [axis.name for axis in space.axes if not axis.hidden]
    groups = table.reset_index().groupby(names)["index"]
    assert space.seen(states).tolist() == groups.transform("min").tolist()
    positions = {name: torch.tensor(table[name].to_numpy()) for name in names}
    assert torch.equal(space.encode_seen(positions), space.seen(states))

    at_rest = (space.at_rest(states) == states).numpy()
    members = {min(group): [k for k in group if at_rest[k]] for _, group in groups}
    expected = [
        (k, whole) for k, seen in enumerate(space.seen(states)) for whole in members[int(seen)]
    ]
    assert (
        list(zip(*(part.tolist() for part in space.with_hidden_values(states)), strict=True))
        == expected
    )
    variants = space.hidden_variants(space.seen(states))
    assert [sorted(set(column)) for column in variants.T.tolist()] == [
        members[seen] for seen in space.seen(states).tolist()
    ]
    noise = np.random.default_rng(0).normal(size=space.size)
    highest = pd.Series(noise).groupby(groups.ngroup()).transform("max")
    assert space.over_hidden(torch.from_numpy(noise)[None])[0].tolist() == highest.tolist()
    assert space.over_hidden(torch.from_numpy(noise) > 1).tolist() == (highest > 1).tolist()


def test_a_seen_state_that_is_not_listed_has_no_number():
    one, zero = torch.tensor([1]), torch.tensor([0])
    assert careers(lag=True).space.encode_seen(
        {"age": zero, "lag": one, "school": one}
    ).tolist() == [-1]


def test_the_term_is_the_log_of_the_first_probabilities():
    model = careers()
    table, states = table_of(model.space), torch.arange(model.n_states)
    theta = torch.tensor([[1.0, -0.4, 0.8], [1.0, 0.6, -0.3]], dtype=torch.float64)
    for (_, base, slope), logs in zip(theta.tolist(), log_first(model, states, theta), strict=True):
        good = 1 / (1 + np.exp(1 - slope * table.years))
        share = 1 / (1 + np.exp(-base - slope * table.school))
        expected = binom.pmf(table.years, table.age, share) * np.where(table.mood, good, 1 - good)
        np.testing.assert_allclose(logs.exp(), expected, rtol=1e-10)
    assert first_reads_state(model) and model.has_moved_hidden and model.motion_columns == ()


def shoppers(first, chain=STICKY, **options):
    states = [
        S.Counter("wear", 3, "fix", [0.5, 0.5], hidden=True, first=first),
        S.Markov("mood", chain, hidden=True),
        S.AR1("z", 0.5, n=3),
    ]
    features = {"cost": lambda x, a: a["fix"] * (x.wear + x.z - 1)}
    return ddc.Model(states, ["keep", "fix"], features, beta=0.9, **options)


@pytest.mark.parametrize(
    "build",
    [
        careers,
        lambda: shoppers(ddc.Free([0.2, 0.3, 0.5]), ddc.Free(STICKY)),
        lambda: shoppers(lambda theta: (theta.g * YEARS[:3]).softmax(0), parameters={"g": 0.3}),
        lambda: duopoly(
            lambda theta, x: (theta.g * x.z[:, None] * YEARS[:3]).softmax(-1), parameters={"g": 0.3}
        ),
    ],
)
def test_slopes_and_information_match_finite_differences(build):
    model = build()
    whole = model.space.with_hidden_values(model.space.seen(torch.arange(model.n_states)).unique())[
        1
    ]
    sources = first_value_sources(model, rows_in(model, whole))
    rng = np.random.default_rng(0)
    theta = model.theta.detach() + torch.from_numpy(0.05 * rng.random((2, len(model.names))))
    weights = torch.from_numpy(rng.random((2, len(whole))))

    def total(point, read):
        return sum(read(source.term(point)) for source in sources)

    scores, information = (
        total(theta, lambda t: t.scores()),
        total(theta, lambda t: t.information(weights)),
    )
    assert float(scores.abs().max()) > 0.1
    for k, step in enumerate(1e-5 * torch.eye(theta.shape[1], dtype=torch.float64)):
        up, down = (total(theta + s * step, lambda t: t.log_density) for s in (1, -1))
        torch.testing.assert_close(scores[:, k], (up - down) / 2e-5, atol=1e-6, rtol=1e-6)
        up, down = (total(theta + s * step, lambda t: t.gradient(weights)) for s in (1, -1))
        torch.testing.assert_close(information[:, k], (down - up) / 2e-5, atol=1e-5, rtol=1e-6)


def test_a_chain_starts_from_its_long_run_and_a_stock_without_first_evenly():
    model = shoppers(None)
    logs = log_first(model, torch.arange(model.n_states), model.theta.detach())[0]
    np.testing.assert_allclose(logs.exp(), np.where(table_of(model.space).mood, 0.4, 0.6) / 3)
    assert not first_reads_state(model)
    require_start(model, stationary=True)
    with pytest.raises(ModelError, match="'wear' is moved by the choices"):
        require_start(model, stationary=False)
    with pytest.raises(OptionError, match="cannot be estimated"):
        require_start(shoppers(lambda t, x: (t.g * YEARS[:3]).softmax(0), parameters=["g"]), True)


def test_a_gone_player_has_no_first_value():
    model = duopoly()
    table, states = table_of(model.space), torch.arange(model.n_states)
    first = np.array([0.5, 0.3, 0.2])
    own = [
        np.where(table[f"active_{j}"], first[table[f"skill_{j}"]], table[f"skill_{j}"] == 0)
        for j in (1, 2)
    ]
    possible = possible_first(model, states)
    assert possible.tolist() == (own[0] * own[1] > 0).tolist()
    logs = log_first(model, states[possible], model.theta.detach())[0]
    np.testing.assert_allclose(logs.exp(), (own[0] * own[1])[possible])


def test_only_lasting_zeros_are_impossible():
    def first(theta, x):
        return [1 - theta.q * (x.z > 0), theta.q * (x.z > 0), 0.0]

    model = shoppers(first, parameters={"q": 0.0})
    table = table_of(model.space)
    expected = (table.wear == 0) | ((table.wear == 1) & (table.z == 2))
    assert possible_first(model, torch.arange(model.n_states)).tolist() == expected.tolist()


def test_a_value_that_was_left_out_is_not_lost_in_silence():
    def first(theta):
        share = (1 - (theta.q - 7).abs()).clamp_min(0)
        return [1 - share, share, 0.0]

    model = shoppers(first, parameters={"q": 0.0})
    source = first_value_sources(model, rows_in(model, torch.tensor([0])))[0]
    theta = model.with_parameters({"q": 6.5}).theta.detach()
    with pytest.raises(ModelError, match="was left out"):
        source.require_defined(theta, source.density(theta).log)


def test_first_values_that_cannot_be_reached_are_refused():
    model = careers(first=[0.5, 0.5, 0, 0, 0, 0])
    with pytest.raises(ModelError, match=r"0\.5 to a value of 'years'.*age=0, school=high\)"):
        first_value_sources(model, rows_in(model, torch.tensor([0])))
    with pytest.raises(ModelError, match="drew years=1"):
        ddc.simulate(model, 50, 2)
    with pytest.raises(ModelError, match="cannot be reached"):
        ddc.paths(model, start={"age": 0, "school": "high"})


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (lambda theta, x: x.z.sigmoid(), "returned the shape .* has 3 values"),
        (lambda theta, x: [x.mood, 1 - x.mood, 0], "reads the hidden 'mood'"),
        (lambda theta, x: [x.zz, 1, 0], "'zz'"),
        (lambda theta, x: torch.tensor([theta.cost, 1, 0]), "plain number"),
        (lambda theta, x, a: 1, "first of 'wear' failed"),
        ([0.5, 0.5], "must be 3 plain numbers"),
    ],
)
def test_a_bad_first_is_refused(first, message):
    with pytest.raises(ModelError, match=message):
        shoppers(first)


def test_probabilities_that_do_not_sum_to_one_are_refused_with_their_state():
    model = shoppers(lambda theta, x: [0.5, 0.5, (x.z > 1).double()])
    with pytest.raises(ModelError, match=r"'wear' at z=3\.46.* sum to 2"):
        first_value_sources(model, rows_in(model, torch.arange(model.n_states)))
    with pytest.raises(ModelError, match="sum to 2"):
        ddc.simulate(model, 200, 2)


def test_which_models_need_more_than_a_hidden_chain():
    def model_with(*states):
        return ddc.Model(states, 2, {"c": lambda x, a: a["1"]}, beta=0.9)

    mood, z = S.Markov("mood", STICKY, hidden=True), S.Markov("z", STICKY)
    assert not model_with(mood, z, S.Rule("k", [0, 1], lambda x, a: x.z)).has_moved_hidden
    assert model_with(mood, z, S.Rule("k", [0, 1], lambda x, a: x.mood)).has_moved_hidden
    health = S.Controlled("health", [STICKY, np.eye(2)], hidden=True, first=ddc.Free([0.5, 0.5]))
    model = model_with(health)
    assert model.has_moved_hidden and model.names[1:] == ("health.first0", "health.first1")
    assert (
        model.first_state(ddc.likelihood.terms.first_state.DEFAULT_INITIAL_STATE) == "conditional"
    )


def test_anonymous_firms_are_refused():
    states = [S.Stock("skill", 3, {"stay": 1}, hidden=True)]
    with pytest.raises(ModelError, match="With anonymous firms, the hidden 'skill'"):
        features = {"c": lambda x, a: a["stay"]}
        ddc.Model(
            states, ["exit", "stay"], features, beta=0.9, terminal="exit", firms=ddc.Firms(2, 1)
        )


def test_copies_keep_the_formula_and_runs_tell_formulas_apart():
    def tilted(power):
        return lambda theta, x: (theta.g * x.z[:, None] * YEARS[:3] ** power).softmax(-1)

    model = shoppers(tilted(1), parameters={"g": 0.0})
    assert model_digest(pickle.loads(pickle.dumps(model))) == model_digest(model)
    assert model_digest(shoppers(tilted(2), parameters={"g": 0.0})) != model_digest(model)
    finer = model.with_states(S.AR1("z", 0.5, n=5)).with_parameters({"g": 0.4})
    states = torch.arange(finer.n_states)
    z, wear, mood = (finer.space.value(name, states) for name in ("z", "wear", "mood"))
    expected = (
        0.4 * z * wear - (0.4 * z[:, None] * YEARS[:3]).logsumexp(1) + (0.6 - 0.2 * mood).log()
    )
    torch.testing.assert_close(log_first(finer, states, finer.theta.detach())[0], expected)


def test_simulate_draws_first_values_given_the_seen_start():
    model, n = careers(), 20_000
    school = np.resize(["high", "college"], n)
    panel = ddc.simulate(model, n, 2, start={"age": 3, "school": school})
    years, mood = (panel.true_hidden[name].view(n, 2).numpy() for name in ("years", "mood"))
    assert (years[:, 1] == years[:, 0] + panel.action[::2, 0].numpy()).all()
    assert torch.equal(model.space.seen(panel.state), panel.state)
    for college, worked in itertools.product((0, 1), range(4)):
        share = binom.pmf(worked, 3, 1 / (1 + np.exp(-0.2 - 0.5 * college)))
        assert np.mean(years[college::2, 0] == worked) == pytest.approx(share, abs=0.02)
    assert mood[years[:, 0] == 2, 0].mean() == pytest.approx(0.5, abs=0.02)
    frame = panel.to_frame(model)
    read = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    assert "years" not in frame and torch.equal(read.state, panel.state)


def test_a_start_may_name_a_hidden_stock_or_lack_its_first_value():
    model = careers(first=lambda theta, x: (x.age[:, None] == YEARS).double(), lag=True)
    start = {"age": 2, "lag": "work", "school": "high"}
    assert ddc.simulate(model, 5, 1, start=start).true_hidden["years"].tolist() == [2] * 5
    panel = ddc.simulate(model, 2, 1, start=start | {"years": [1, 2]})
    assert panel.true_hidden["years"].tolist() == [1, 2]
    with pytest.raises(OptionError, match="cannot be reached"):
        ddc.simulate(model, 2, 1, start=start | {"years": 0})
    with pytest.raises(OptionError, match="Give it first="):
        ddc.simulate(shoppers(None), 2, 1, start={"z": 0})


def test_paths_begin_with_the_first_probabilities():
    def first_means(start):
        measures = {"years": lambda x, a: x.years, "mood": lambda x, a: x.mood}
        path = ddc.paths(careers(), start=start, measures=measures).path
        return [path.loc[name].iloc[0, 0] for name in measures]

    start, years = {"age": 3, "school": "college"}, np.arange(4)
    shares, good = binom.pmf(years, 3, 1 / (1 + np.exp(-0.7))), 1 / (1 + np.exp(1 - years / 2))
    assert first_means(start) == pytest.approx([shares @ years, shares @ good])
    assert first_means(start | {"years": 2}) == pytest.approx([2, 0.5])
    assert first_means(None) == pytest.approx([0, good[0]])


def test_a_first_that_stops_summing_to_one_is_refused():
    model = shoppers(lambda theta, x: [theta.q, 0.3, 0.5], parameters={"q": 0.2})
    with pytest.raises(ModelError, match="'wear' no longer sum to 1 once 'q'"):
        ddc.estimate(model, ddc.simulate(model, 20, 3))


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_saved_result_keeps_a_hidden_stock(tmp_path):
    model = shoppers(ddc.Free([0.2, 0.3, 0.5])).with_parameters({"cost": 1.0})
    result = ddc.estimate(model, panel := ddc.simulate(model, 100, 5), init=model, max_iter=2)
    result.save(tmp_path / "result.ddc")
    loaded = ddc.load(tmp_path / "result.ddc").model
    assert loaded.has_moved_hidden and torch.equal(loaded(panel), result.model(panel))
