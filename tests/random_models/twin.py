"""A case's numbers from dense arrays. Derivatives are complex steps, and differences of those."""

import itertools

import dense
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax

STEP = 1e-20


class Twin:
    def __init__(self, case):
        self.case, self.beta, self.known = case, case.model.beta, {}
        self.n_states, self.n_actions = case.available.shape
        players = case.model.n_players
        self.profiles = np.array(list(itertools.product(range(self.n_actions), repeat=players)))
        self.usable = case.available[:, self.profiles].all(-1)
        graph = np.einsum("xp,pxy->xy", self.usable, case.transitions) > 0
        labels = connected_components(graph, connection="strong")[1]
        closed = [k for k in set(labels) if not graph[labels == k][:, labels != k].any()]
        self.recurrent = labels == closed[0] if len(closed) == 1 else None

    def log_ccp(self, values):
        """(players, states, actions), for complex values too."""
        values = np.where(self.case.available, values, -1e300)
        values = values - values.real.max(-1, keepdims=True)
        return values - np.log(np.exp(values).sum(-1, keepdims=True))

    def respond(self, phi, values):
        """The choice values that these imply, less a constant."""
        log_ccp, payoff, found = self.log_ccp(values), self.case.payoff(phi), []
        for j, own in enumerate(self.profiles.T):
            surplus = values[j, :, 0] - log_ccp[j, :, 0]
            worth = payoff[j] + self.beta * (self.case.transitions @ (surplus - surplus[0])).T
            for k, rival in enumerate(self.profiles.T):
                worth = worth if k == j else worth * np.exp(log_ccp[k][:, rival])
            found.append(worth @ np.eye(self.n_actions)[own])
        return np.array(found)

    def solve(self, phi, near):
        """Values and their slopes in φ. In a game, those of the equilibrium `near` these CCPs."""
        units = np.eye(len(phi))
        if len(self.profiles.T) == 1:
            utility = np.where(self.case.available, self.case.payoff(phi)[0], -np.inf)
            level, ccp = dense.solve(utility, self.case.transitions, self.beta)
            later = self.beta * self.case.transitions
            values = (self.case.payoff(phi)[0] + (later @ (level - level[0])).T)[None]
            flows = np.array([self.case.payoff(phi + 1j * STEP * e)[0].imag / STEP for e in units])
            system = np.eye(self.n_states) - self.beta * dense.chain(ccp, self.case.transitions)
            slopes = np.linalg.solve(system, (flows * ccp).sum(-1).T)
            return values, (flows + (later @ (slopes - slopes[0])).T)[:, None]
        values = np.log(near)
        for _ in range(300):
            values = self.respond(phi, values)
            values = values - self.log_ccp(values) + np.log(near)
        axes = np.eye(values.size).reshape(-1, *values.shape)
        for _ in range(6):
            moved = [self.respond(phi, values + 1j * STEP * e).imag.ravel() / STEP for e in axes]
            system = np.eye(values.size) - np.array(moved).T
            gap = (self.respond(phi, values) - values).ravel()
            values = values + np.linalg.solve(system, gap).reshape(values.shape)
        forcing = [self.respond(phi + 1j * STEP * e, values).imag.ravel() / STEP for e in units]
        return values, np.linalg.solve(system, np.array(forcing).T).T.reshape(-1, *values.shape)

    def long_run(self, log_ccp):
        chances = np.exp(sum(log_ccp[j][:, own] for j, own in enumerate(self.profiles.T)))
        chain, kept = np.einsum("xp,pxy->xy", chances, self.case.transitions), self.recurrent
        mass = np.zeros(self.n_states, chain.dtype)
        mass[kept] = dense.gth(chain[kept][:, kept])
        return mass

    def tables(self, phi, near, first):
        """log P and log p*, each with its slopes in φ behind it along the first dimension."""
        key = (phi.tobytes(), first)
        if key not in self.known:
            values, slopes = self.solve(phi, near)
            sizes = 1e-12 / np.maximum(1, abs(slopes).max((1, 2, 3)))
            moved = [self.log_ccp(values + 1j * h * s) for h, s in zip(sizes, slopes, strict=True)]
            masses = [self.long_run(m) + 1e-300 if first else np.ones(self.n_states) for m in moved]
            self.known[key] = [
                np.array([table[0].real, *(t.imag / h for t, h in zip(table, sizes, strict=True))])
                for table in (moved, np.log(masses))
            ]
        return self.known[key]

    def likelihood(self, panel, phi, logits, covariates, near, initial_state):
        """Each unit's log-likelihood, posterior, and scores in every type's φ and logits."""
        unit, state, action = panel.unit.numpy(), panel.state.numpy(), panel.action.numpy()
        first, parts = state[np.unique(unit, return_index=True)[1]], []
        for own, ccp in zip(phi, near, strict=True):
            choices, density = self.tables(own, ccp, initial_state.startswith("stationary"))
            rows = sum(choices[:, j, state, chosen] for j, chosen in enumerate(action.T))
            parts.append(np.array([np.bincount(unit, row) for row in rows]))
            counted = 1 if initial_state == "stationary" else None
            parts[-1][:counted] += density[:counted, first]
        parts, index = np.array(parts), logits @ covariates.T
        joint = parts[:, 0] + index - logsumexp(index, 0)
        posterior = softmax(joint, 0)
        of_logits = (posterior - softmax(index, 0))[:, None] * covariates.T
        scores = np.concatenate([posterior[:, None] * parts[:, 1:], of_logits], 1)
        return logsumexp(joint, 0), posterior, scores.reshape(-1, len(first))
