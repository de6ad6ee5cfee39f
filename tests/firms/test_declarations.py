"""What an industry of anonymous firms refuses, and the remedy that it names."""

import numpy as np
import pytest
from industries import GROWTH, SIZES, quality

import ddc_torch as ddc
from ddc_torch.errors import ModelError, SizeError

S = ddc.states
SIZE, ACTIONS = S.Markov("size", GROWTH, SIZES), ["leave", "wait", "invest"]
QUALITY = quality()[0]


def solved(*states, feature=lambda x, a: a["wait"], firms=(3, 1), **options):
    options = {"terminal": ["leave"], "beta": 0.9, "firms": ddc.Firms(*firms)} | options
    return ddc.solve(ddc.Model([*states, SIZE], ACTIONS, {"f": feature}, theta=[0.5], **options))


REFUSED = {
    "no firms": (lambda: ddc.Firms(0), "most"),
    "half a firm": (lambda: ddc.Firms(2.5), "most"),
    "negative entrants": (lambda: ddc.Firms(3, -1), "0 or more"),
    "a flag for entrants": (lambda: ddc.Firms(3, True), "whole number"),
    "a bare number": (lambda: ddc.Model([SIZE], ACTIONS, {"f": max}, beta=0, firms=3), "ddc.Firms"),
    "players too": (lambda: solved(n_players=2), "n_players"),
    "no way to stay out": (lambda: solved(terminal=[]), "terminal="),
    "no way to last": (lambda: solved(terminal=ACTIONS), "terminal"),
    "a period": (lambda: solved(S.Period("age", 0, 3)), "Markov chain"),
    "reachable states": (lambda: solved(reachable_from={"size": 1}), "reachable_from"),
    "no grid": (lambda: solved(S.Continuous("z", 0.5)), "grid"),
    "a market that firms move": (lambda: solved(S.Controlled("z", [GROWTH] * 3)), "each_player"),
    "a market given a firm": (
        lambda: solved(QUALITY, S.Markov("z", [GROWTH] * 3, given=["q"])),
        "each_player",
    ),
    "a market given entry": (
        lambda: solved(S.Markov("z", [GROWTH] * 2, given=["entrant"])),
        "each_player",
    ),
    "a rule that reads rivals": (
        lambda: solved(S.Rule("r", range(4), lambda x, a: x.rivals())),
        "utility",
    ),
    "a rule that reads their actions": (
        lambda: solved(S.Rule("r", range(4), lambda x, a: a.rivals("wait"))),
        "utility",
    ),
    "a reserved name": (lambda: solved(S.Markov("entrant", np.eye(2))), "Rename"),
    "entry without own variables": (lambda: solved(firms=(3, 1, 2)), "leave at out"),
    "entry off the grid": (lambda: solved(QUALITY, firms=(3, 1, 7)), "7"),
    "entry in a market variable": (lambda: solved(QUALITY, firms=(3, 1, {"size": 1})), "'q'"),
    "a rival by number": (
        lambda: solved(QUALITY, feature=lambda x, a: x.of_player(1, "q")),
        "x.rivals",
    ),
    "a rival's action by number": (
        lambda: solved(feature=lambda x, a: a.of_player(1, "wait")),
        "a.rivals",
    ),
    "an action among the states": (
        lambda: solved(feature=lambda x, a: x.rivals("wait")),
        "a.rivals",
    ),
    "a rival's market": (
        lambda: solved(QUALITY, feature=lambda x, a: x.rivals(lambda r: r.size)),
        "from x",
    ),
    "a choice set that reads actions": (
        lambda: solved(available=lambda x, a: a.rivals("wait") + a["wait"] < 2),
        "own action alone",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_industry_is_refused(name):
    build, remedy = REFUSED[name]
    with pytest.raises(ModelError, match=remedy):
        build()


def test_an_industry_beyond_memory_is_refused_before_it_is_built():
    with pytest.raises(SizeError, match="most"):
        solved(quality(12)[0], firms=(60, 2))
