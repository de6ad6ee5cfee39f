"""Labelled players with own chains, exit and choice sets, against the dense twin of players.py."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from players import COSTS, QUALITIES, SIZES, Industry
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError, PanelError
from ddc_torch.process import players

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
CHAIN = np.array([[0.7, 0.3], [0.2, 0.8]])
START = {"size": SIZES[1], "quality": QUALITIES[0], "cost": COSTS[1]}


def close(found, expected, tol=1e-9):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=0, atol=tol)


@pytest.fixture(scope="module")
def game():
    return Industry("exit", "quality", "cost", "free", "available")


@pytest.fixture(scope="module")
def frame(game):
    return game.sample(1500, 4)


@pytest.fixture(scope="module")
def result(game, frame):
    model = game.model()
    return ddc.estimate(model, game.read(frame, model), equation="epl", tol=1e-9, progress=False)


def duel(features=None, states=(), **options):
    """Two players who stay or leave."""
    features = features or {"profit": lambda x, a: a["stay"] / (1 + x.rivals())}
    options = {"terminal": ["exit"], "theta": [0.3] * len(features), "n_players": 2} | options
    return ddc.Model(list(states), ["stay", "exit"], features, **{"beta": 0.8} | options)


def read(model, **columns):
    options = {name: columns.pop(name) for name in ("state", "choice_set") if name in columns}
    table = pd.DataFrame({"unit": 7, "time": range(len(columns["a"]))} | columns)
    roles = {"unit": "unit", "time": "time", "action": ["a", "b"]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never has action")
        return ddc.Panel.from_frame(table, **roles, model=model, **options)


def derivatives(function, theta, step):
    """Central differences, with the parameters last."""
    sides = [(function(theta + e), function(theta - e)) for e in step * np.eye(len(theta))]
    return np.stack([(up - down) / (2 * step) for up, down in sides], -1)


def require_maximum(result, loglik, n_free):
    """One Newton step on the twin's likelihood measures how far the estimate is from its top."""
    theta = result.theta[0, :n_free].numpy()
    hessian = derivatives(lambda at: derivatives(loglik, at, 3e-4), theta, 3e-4)
    close(np.linalg.solve(hessian, derivatives(loglik, theta, 1e-5)), 0, 1e-6)
    close(result.loglik, loglik(theta), 1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(result.standard_errors("hessian"), errors, rtol=1e-4)


class TestEstimates:
    @pytest.mark.thorough
    def test_epl_is_maximum_likelihood(self, game, frame, result):
        near = game.solve(result.theta[0].numpy())
        assert result.converged and not result.warnings
        require_maximum(
            result, lambda theta: game.logliks(theta, frame, near).sum(), len(game.theta)
        )

    def test_epl_with_choice_sets(self):
        game, rng = Industry("exit"), np.random.default_rng(3)
        frame, offered = game.sample(1500, 3), np.ones((2, 4500, 3), bool)
        for j in range(2):
            there = frame[f"action_{j + 1}"].notna()
            shelf = (frame[f"action_{j + 1}"] == "invest") | (rng.random(4500) < 0.6)
            offered[j, :, game.actions.index("invest")] = shelf
            frame[f"credit_{j}"] = shelf.where(there)
        # Rows that lack the action were kept by what was chosen, so the estimate is no truth.
        model = game.model().constrain(fixed={"flight": 0.4, "race": -0.3})
        panel = game.read(frame, model, choice_set={"invest": ["credit_0", "credit_1"]})
        assert torch.equal(game.read(panel.to_frame(model), model).offered, panel.offered)
        result = ddc.estimate(model, panel, equation="epl", tol=1e-9, progress=False)
        theta, near = result.theta[0].numpy(), game.solve()
        close(result.model(panel).item(), result.loglik, 1e-6)

        def loglik(free):
            return game.logliks(np.append(free, theta[4:]), frame, near, offered).sum()

        require_maximum(result, loglik, 4)

    def test_free_matrices_pool_the_players_who_stay(self):
        game = Industry("exit", "cost", players=3)
        frame, cost = (
            game.sample(300, 3),
            S.Markov("cost", ddc.Free(CHAIN), COSTS, each_player=True),
        )
        model = game.model().with_states(cost)
        result = ddc.estimate(model, game.read(frame, model), steps=1, progress=False)
        now = frame.filter(like="cost")
        later = now.groupby(frame["unit"]).shift(-1)
        counts = pd.crosstab(now.to_numpy().ravel(), later.to_numpy().ravel()).to_numpy()
        # The choices tell a little of the matrix too.
        close(result.theta[0, -4:], (counts / counts.sum(1, keepdims=True)).ravel(), 0.01)
        assert model.names[-4:] == ("cost.p0_0", "cost.p0_1", "cost.p1_0", "cost.p1_1")

    def test_types_have_the_twins_likelihood(self, game, frame):
        other = game.theta + np.eye(len(game.theta))[0]
        model = game.model(theta=[game.theta, other], pi=[0.7, 0.3])
        each = np.exp([game.logliks(theta, frame) for theta in (game.theta, other)])
        close(model(game.read(frame, model), by_unit=True).detach(), np.log([0.7, 0.3] @ each))

    @pytest.mark.thorough
    def test_types_are_estimated_and_resampled(self):
        features = {
            "profit": lambda x, a: a["stay"],
            "rivals": lambda x, a: -a["stay"] * x.rivals(),
            "quality": lambda x, a: a["stay"] * x.quality,
        }
        theta, own = (
            [[0.5, 0.2, 0.6], [-0.7, 0.2, 0.6]],
            S.Markov("quality", CHAIN, each_player=True),
        )
        model = duel(features, [own], n_players=3, theta=theta, pi=[0.6, 0.4])
        model = model.constrain(shared=["rivals", "quality"])
        panel = ddc.simulate(model, 2000, 10, start={"quality": 0})
        result = ddc.estimate(model, panel, equation="epl", n_starts=2, progress=False)
        errors = result.standard_errors()
        assert result.converged and not result.warnings
        close(result.theta, model.theta.detach(), 3 * errors.max().item())
        close((result.standard_errors(ddc.bootstrap(result, 20)) / errors).log(), 0, 0.6)

    def test_saving(self, game, result, tmp_path):
        result.save(tmp_path / "fit")
        close(ddc.load(tmp_path / "fit", model=game.model()).solution.ccp, result.solution.ccp)
        plain = Industry("exit", "sell", "quality", "given", "stock", "period")
        model = plain.model(reachable_from={"age": 0, "stock": 0})
        panel = ddc.simulate(model, 400, 3)
        ddc.estimate(model, panel, steps=1, progress=False).save(tmp_path / "tables")
        for again in (ddc.load(tmp_path / "tables").model, pickle.loads(pickle.dumps(model))):
            again = again.with_parameters(model.theta.detach())
            assert torch.equal(ddc.simulate(again, 400, 3).state, panel.state)


class TestTheGoneAreNotCounted:
    def test_a_counterfactual(self, game, result):
        theta, first = result.theta[0].numpy(), game.states.index((0, 1, (0, 1), (0, 1)))
        outcome = ddc.counterfactual(
            result, theta={"invest": 0.2}, start=START, n_periods=5,
            measures={"active": lambda x, a: x.active, "one": lambda x, a: 1.0},
        )  # fmt: skip
        near = game.solve(theta)

        def side(theta):
            ccp, values = game.solve(theta, near)
            masses = game.path(ccp, first, 5, theta)
            means = [*np.einsum("ts,jsa->at", masses, ccp) / 2, *[masses @ game.active.mean(0)] * 2]
            return np.append(means, values[:, first].mean())

        def figures(theta):
            changed = np.where(np.array([*game.names, "stay"]) == "invest", 0.2, theta)
            return side(changed) - side(theta)

        table = pd.concat([outcome.path, outcome.welfare.loc[["all"]]])
        close(outcome.path["before"], side(theta)[:-1])
        close(table["change"], figures(theta))
        slopes = derivatives(figures, theta, 1e-5)
        errors = np.sqrt(np.diag(slopes @ np.asarray(result.covariance()) @ slopes.T))
        close(table["se"], errors, 1e-7)

    def test_a_new_chain_and_a_ban(self, game):
        other = Industry("exit", "quality", "cost", "free", "available")
        other.quality = other.quality[..., ::-1].copy()
        quality = S.Controlled("quality", list(other.quality), QUALITIES, each_player=True)
        outcome = ddc.counterfactual(game.model(), states=[quality], start=START)
        ccp = outcome.after.ccp[0][:, game.places(game.model())]
        close(ccp[game.active], other.solve()[0][game.active])
        banned = ddc.counterfactual(
            game.model(), available=lambda x, a: a != "exit", start=START | {"active_2": 0}
        ).path_by_player["after"]
        close(banned[2], 0, 1e-12)
        close(banned[1, "wait"] + banned[1, "invest"], 1)

    def test_predictions_and_the_fit(self, game, frame, result):
        ccp, state = game.solve(result.theta[0].numpy())[0], frame["twin"].to_numpy()
        expected = np.where(game.active[:, state, None], ccp[:, state], np.nan)
        close(result.predict().choices, np.hstack(expected), 1e-7)
        table = result.choice_fit()
        close(table["fitted"], np.nanmean(expected, 1).ravel(), 1e-7)
        for j in (1, 2):
            shares = frame[f"action_{j}"].value_counts(normalize=True)
            close(table["observed"][j], shares[game.actions])
        assert (table["gap"] < 3 * table["chance"]).all() and "player 2" in result.summary()

        paths = result.fit_paths(measures={"quality": lambda x, a: x.quality})
        long = pd.wide_to_long(frame, ["action", "quality"], ["unit", "time"], "j", sep="_")
        by_time = long.dropna(subset="action").groupby("time")
        close(paths["observed"]["exit"], by_time["action"].agg(lambda a: (a == "exit").mean()))
        close(paths["observed"]["quality"], by_time["quality"].mean())
        for table in (paths, result.fit_transitions()):
            assert ((table["observed"] - table["predicted"]).abs() < 4 * table["std_error"]).all()
        assert np.isfinite(result.plot_fit().axes[0].lines[1].get_xydata()).all()

    def test_a_simulation_follows_the_twins_path(self, game):
        model, first = game.model(), game.states.index((0, 1, (0, 1), (0, 1)))
        drawn = ddc.simulate(model, 20_000, 3, start=START).to_frame(model)
        masses, ccp = game.path(game.solve()[0], first, 3), game.solve()[0]
        exits = (drawn["action_2"] == "exit").groupby(drawn["time"]).mean()
        close(exits, masses @ ccp[1, :, game.actions.index("exit")], 0.01)
        close(drawn.groupby("time")["active_1"].mean(), masses @ game.active[0], 0.01)
        assert drawn.loc[drawn["active_1"] == 0, ["action_1", "cost_1"]].isna().all(axis=None)

    def test_outcomes_end_with_their_player(self):
        def sales(theta, x, a):
            return Normal(theta.level - x.rivals(), 1.0)

        def price(theta, x, a):
            return Normal(theta.level + a["exit"] + a.rivals("exit"), 1.0)

        outcomes = {"sales_2": sales, "price": price}
        model = duel(outcomes=outcomes, parameters=["level"], theta=[0.3, 2.0])
        drawn = ddc.simulate(model, 50, 3, start={}).to_frame(model)
        assert drawn["sales_2"].isna().equals(drawn["active_2"] == 0)
        rows = {"a": ["stay", "stay"], "b": ["exit", None]}
        both = read(model, **rows, sales_2=[1.0, 0.0], price=[3.0, 2.0])
        close(model(both).item(), duel()(read(duel(), **rows)).item() - 1.5 * np.log(2 * np.pi))


class TestOtherParts:
    """A player alone in the market is a single agent, whose terminal action has its own tests."""

    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"shocks": ddc.shocks.Normal()},
            {"shocks": ddc.shocks.Logit(2.0)},
            {"shocks": ddc.shocks.NestedLogit({"both": ["stay", "exit"]}, 0.6)},
            {"states": [S.Period("age", 0, 3)], "final_value": lambda theta, x: 1 + x.own},
            {"states": [S.Continuous("z", 0.5, 0.3, degree=4)]},
            {"states": [S.Markov("z", CHAIN, hidden=True)]},
            {"states": [S.Rule("z", [1, 2], lambda x, a: (1 + x.own) * a["stay"])]},
        ],
    )
    def test_the_last_player_is_a_single_agent(self, options):
        options, own = dict(options), S.AR1("own", 0.5, grid=[0.0, 1.0], each_player=True)
        states = [own, *options.pop("states", ())]
        z = 0.5 * any("z" in repr(variable) for variable in states)

        def profit(x, a):
            return a["stay"] * (1 + x.own + (z and z * x.z)) / (1 + x.rivals())

        game, alone = (
            ddc.solve(duel({"profit": profit}, states, n_players=n, **options)) for n in (2, 1)
        )
        at = {"own": own.axes[0].values.tolist()}
        at |= {name: 1 for name in ("age", "z") if name in alone.model.space.names}
        table = game.at(at | {"active_1": 0})
        close(table.loc[2], alone.at(at), 1e-8)
        close(table.loc[1], [[0, 1, 0]] * 2)

    def test_a_trained_matrix_gets_every_players_gradient(self):
        game = Industry("exit", "cost", "free")
        frame, formula = game.sample(100, 3), game.model()
        matrix = torch.tensor([[0.7, 0.3], [0.3, 0.7]], dtype=torch.float64, requires_grad=True)
        model = Industry("exit", "cost").model(theta=game.theta[:-1])
        model = model.with_states(S.Markov("cost", matrix, COSTS, each_player=True))
        (of_matrix,) = torch.autograd.grad(model(game.read(frame, model)), matrix)
        (score,) = torch.autograd.grad(formula(game.read(frame, formula)), formula.theta)
        # A trained matrix has no term for the observed moves.
        moves = frame.filter(like="cost").groupby(frame["unit"]).diff().abs().to_numpy()
        of_moves = (moves == 0).sum() / 0.7 - (moves > 0).sum() / 0.3
        close(2 * of_matrix.trace() - of_matrix.sum(), score[0, -1].item() - of_moves, 1e-7)

    def test_equilibria_come_with_their_mirror_images(self):
        features = {"duopoly": lambda x, a: a["stay"] * (1 - 2 * a.rivals("stay") + 0.1 * x.own)}
        model = duel(features, [S.Markov("own", CHAIN, each_player=True)], theta=[3.0])
        at = {"own_1": [0, 1], "own_2": [1, 0]}
        listed = [each.at(at)["stay"].to_numpy() for each in ddc.equilibria(model, n_starts=3)]
        assert any(abs(each - each[::-1]).max() > 0.5 for each in listed)
        assert all(min(abs(each[::-1] - other).max() for other in listed) < 1e-7 for each in listed)

    @pytest.mark.parametrize(("parts", "count"), [(["cost", "given"], 2), ([], 4)])
    def test_own_chains_have_a_long_run_without_exit(self, parts, count):
        game = Industry("quality", *parts, players=count)
        model, ccp = game.model(), game.solve()[0]
        close(ddc.solve(model).ergodic[0, game.places(model)], game.path(ccp, 0, 200)[-1])
        # Without exit, these three pay the same whatever is chosen.
        model = model.constrain(fixed=dict(zip(game.names[:3], game.theta, strict=False)))
        result = ddc.estimate(
            model.constrain(fixed={"rival_quality": 0}), ddc.simulate(model, 500, 4), progress=False
        )
        assert ((result.theta - model.theta)[0, 3:-1].abs() < 4 * result.standard_errors()).all()

    def test_many_profiles_are_joined_one_player_at_a_time(self, monkeypatch):
        own = [
            S.Controlled(n, [ddc.Free(CHAIN), CHAIN[::-1]], each_player=True) for n in ("p", "q")
        ]
        states = [*own, S.Markov("z", CHAIN), S.Stock("s", 2, {}, {0: 0.5, 1: 0.5})]
        features = {"f": lambda x, a: a["stay"] * (x.z + x.s + x.p - x.rivals(lambda r: r.q))}
        found = []
        for few in (4, 0):
            monkeypatch.setattr(players, "_FEW_PROFILES", few)
            model = duel(features, states)
            panel = ddc.simulate(model, 200, 3, start=dict.fromkeys("pqsz", 0))
            found.append(panel)
            (score,) = torch.autograd.grad(model(found[0]), model.theta)
            found.append(score)
        close(found[1], found[3])
        assert model(panel).isfinite() and panel.check(model).ok

    def test_one_player_has_the_plain_chain(self):
        features = {"profit": lambda x, a: a["stay"] * x.own}
        own, plain = (
            duel(features, [S.Controlled("own", [CHAIN] * 2, each_player=flag)], n_players=1)
            for flag in (True, False)
        )
        assert own.space.signature == plain.space.signature
        assert torch.equal(ddc.solve(own).ccp, ddc.solve(plain).ccp)


class TestFormulas:
    def table(self, formula, states, **values):
        """The first player's feature in one state, when both players play "exit"."""
        features = {"f": lambda x, a: 1.0 * formula(x, a), "g": lambda x, a: a["stay"]}
        model = duel(features, states)
        state = ddc.simulate(model, 1, 1, start=values).state
        return model.flow_at(state)(torch.tensor([[1.0, 0.0]]).double())[-1][0, 0, -1].item()

    @pytest.mark.parametrize(
        ("formula", "there", "gone"),
        [
            (lambda x, a: a.rivals("exit"), 1, 0),
            (lambda x, a: a.of_player(-1, "exit"), 1, 0),
            (lambda x, a: x.of_player(1, "active"), 1, 0),
            (lambda x, a: x.rivals(lambda rival: 1 / rival.own), 0.5, 0),
            (lambda x, a: x.of_player(1, "own"), 2, 0),
            (lambda x, a: x.own_2, 2, 0),
            (lambda x, a: x.of_player(1, "brand") == "old", 1, 0),
            (lambda x, a: x.of_player(1, "lag") == "stay", 1, 0),
        ],
    )
    def test_a_gone_rival_reads_as_nothing(self, formula, there, gone):
        states = [S.LaggedAction(), S.Markov("own", CHAIN, [2, 3], each_player=True)]
        states.append(S.Markov("brand", CHAIN, ["old", "new"], each_player=True))
        values = {"lag": "stay", "own": 2, "brand": "old"}
        assert self.table(formula, states, **values) == there
        assert self.table(formula, states, **values, active_2=0) == gone

    def test_the_users_names_come_first(self):
        states = [S.Trait("rivals", [4, 5]), S.Trait("active", [6, 7])]
        both = self.table(
            lambda x, a: x.rivals * x.active * x.still_active, states, rivals=5, active=7
        )
        assert both == 35

    def test_a_utility_may_be_undefined_for_the_gone(self):
        def utility(theta, x, a):
            return a["stay"] * theta.profit / (x.active + x.rivals())

        options = {"beta": 0.8, "n_players": 2, "terminal": ["exit"], "theta": [0.3]}
        model = ddc.Model([], ["stay", "exit"], utility=utility, parameters=["profit"], **options)
        panel = ddc.simulate(linear := duel(), 50, 4, start={})
        close(*(torch.autograd.grad(each(panel), each.theta)[0] for each in (model, linear)))

    @pytest.mark.parametrize(
        ("build", "message"),
        [
            (lambda: S.Markov("z", CHAIN, hidden=True, each_player=True), "all players share"),
            (lambda: S.AR1("z", 0.5, each_player=np.ones(2)), "each_player"),
            (
                lambda: duel(states=[S.Controlled("z", [CHAIN] * 4, each_player=True)]),
                "one for each of a player's own",
            ),
            (lambda: duel({"f": lambda x, a: x.rivals(x.active)}), "a function of one rival's"),
            (lambda: duel(states=[S.Continuous("z", 0.5, shift={"exit": 1})]), "cannot move"),
            (
                lambda: duel(
                    states=[S.Continuous("z", step=lambda x, a, e: x / 2 + a.rivals("exit"))]
                ),
                "cannot move",
            ),
            (
                lambda: duel(
                    shocks=ddc.shocks.Normal(wages={"exit": ddc.shocks.Wage("w", lambda t, x: 0.0)})
                ),
                "cannot have a wage",
            ),
        ],
    )
    def test_refusals(self, build, message):
        with pytest.raises(ModelError, match=message):
            build()

    def test_a_family_whose_mean_is_not_zero_is_refused(self):
        class Shifted(ddc.shocks.Shocks):
            def surplus(self, values, dim):
                return values.logsumexp(dim) + np.euler_gamma

            def log_ccp(self, values, dim):
                return values.log_softmax(dim)

        with pytest.raises(ModelError, match="mean 0"):
            duel(shocks=Shifted())


class TestReading:
    model = duel(states=[S.Markov("own", CHAIN, [2, 3], each_player=True)])
    stays = ["stay"] * 3

    @pytest.mark.parametrize(
        ("b", "own"),
        [
            (["exit", None, " "], [3, None, None]),
            (["exit"] * 3, [3, 3, -99]),
            ([1, None, 1], [3] * 3),
        ],
    )
    def test_the_cells_of_the_gone_do_not_matter(self, b, own):
        panel = read(self.model, a=self.stays, b=b, x=[2, 3, 3], y=own, state={"own": ["x", "y"]})
        table = panel.to_frame(self.model)
        assert table["active_2"].tolist() == [1, 0, 0]
        assert table["own_2"].isna().tolist() == table["action_2"].isna().tolist() == [0, 1, 1]

    def test_a_second_terminal_action_may_be_repeated(self):
        game = Industry("exit", "sell", "lag")
        frame, model = game.sample(200, 4, gone_at_first=False), game.model()
        repeated = frame.fillna(frame.groupby("unit").ffill())
        assert torch.equal(
            game.read(repeated, model).state, (panel := game.read(frame, model)).state
        )
        with pytest.warns(ddc.errors.DataWarning, match="serves only as the next row's lag"):
            derived = game.read(repeated, model, state={"lag": None})
        assert torch.equal(derived.state, panel.state[panel.time > 0])

    def test_a_player_is_gone_from_the_first_row(self):
        options = {"a": self.stays, "own_1": 2, "own_2": None}
        empty = read(self.model, b=[None] * 3, **options)
        marked = read(self.model, b=["exit"] * 3, there=0, state={"active_2": "there"}, **options)
        assert torch.equal(empty.state, marked.state)
        stay = ddc.solve(self.model).at({"own": 2, "active_2": 0})["stay"].iloc[0]
        close(self.model(empty).item(), 3 * np.log(stay))

    @pytest.mark.parametrize(
        ("columns", "message"),
        [
            ({"b": ["exit", None, "stay"]}, r"act again with 'stay' in row 2 .*ddc\.Firms"),
            ({"b": [None, "stay", "stay"]}, r"act again with 'stay' in row 1 .*ddc\.Firms"),
            ({"b": ["exit"] * 3, "active_2": [1, 0, 1]}, "act again with 'exit' in row 2"),
            ({"b": ["stay", None, None]}, "is gone in row 1 .*Write the terminal action"),
            ({"b": [None] * 3, "active_2": 1}, "act again|needs a value"),
            (
                {"b": ["stay", "exit", None], "own_2": [2, None, None]},
                "in row 1, but needs a value",
            ),
            ({"b": stays, "c": 0, "choice_set": {"stay": [None, "c"]}}, "'b' .* not on offer"),
        ],
    )
    def test_faults(self, columns, message):
        with pytest.raises(PanelError, match=message):
            read(self.model, **{"a": self.stays, "own_1": 2, "own_2": 2} | columns)

    def test_a_choice_set_has_a_column_for_each_player(self):
        with pytest.raises(OptionError, match="one for each player"):
            read(duel(), a=self.stays, b=self.stays, c=1, choice_set={"exit": "c"})

    def test_an_impossible_move_names_the_players_column(self):
        model = duel(states=[S.Controlled("own", [np.eye(2)] * 2, each_player=True)])
        with pytest.warns(ddc.errors.DataWarning, match="'own_2' moves from 0 to 1 .* row 2"):
            read(model, a=["exit", None, None], b=self.stays, own_1=1, own_2=[0, 0, 1])
