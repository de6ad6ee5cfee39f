"""The surplus on large grids: the mean over fixed draws of a slightly smoothed maximum.

The actions join a running maximum one by one, each through

    smax(x, y) = max(x, y) + (τ − |x − y|)₊³ / (6τ²),

so the surplus has two continuous derivatives. The width τ is in proportion to the payoffs'
deviations, and falls with the root of the number of points. All states share one `sd` and `corr`.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.support.torch_modes import in_any_transform, outside_transforms, tracked

_PAYOFFS_PER_CHUNK = 2**24
_STATES_PER_GRADIENT = 2**16


class Gradients(NamedTuple):
    """The derivatives of each state's surplus."""

    ccp: Tensor
    """(states, actions): in the base."""
    worth: Tensor
    """(states, actions)."""
    sd: Tensor
    """(states, actions)."""
    corr: Tensor
    """(states, actions, actions). A correlation's derivative is the sum of its two entries."""


class _Smoothing(NamedTuple):
    """An action's τ² is `own` times its (worth · sd)², plus `earlier` times those before it."""

    own: float
    earlier: float
    floor: float = 1e-60
    """It is added, so that τ is positive where nothing is random."""
    unavailable: float = -1e25
    """An action with a lower base adds to no width."""


@dataclass(frozen=True)
class Draws:
    """The rule that integrates over `points` fixed draws, which is a power of two."""

    points: int

    def surplus(self, payoffs: Payoffs) -> Tensor:
        """Return the expected best payoff, (states,)."""
        if _is_tracked(payoffs) and _fits_kernel(payoffs):
            return _Surplus.apply(self, payoffs, *_tensors(payoffs))  # type: ignore[no-any-return]
        return self._integrate(payoffs, self._draw(payoffs), None)[0]

    def ccp(self, payoffs: Payoffs) -> Tensor:
        """Return the gradient of the surplus in the base, (states, actions). It may hold zeros."""
        drawn = self._draw(payoffs)
        return self._moments(payoffs, drawn, list(drawn.table[:, None][:, :0]))[0].T

    def gradients(self, payoffs: Payoffs) -> Gradients:
        """Return the derivatives of the surplus in all four tensors. Autograd does not see them."""
        payoffs = _with_tensors(payoffs, *(x.detach() for x in _tensors(payoffs)))
        drawn, blocks, n = self._draw(payoffs), payoffs.blocks, len(payoffs.blocks)
        sources = [[k for k in range(a + 1) if blocks[k] == blocks[a]] for a in range(n)]
        # A shock's row of the table moves with its loadings on the independent normals.
        features, entries = [], []
        for a, own in enumerate(sources):
            slopes = torch.stack([drawn.normals[k] for k in own])
            if payoffs.in_levels[a]:
                tilted = drawn.table[a] * drawn.weights
                shift = drawn.sd[a] * torch.stack([drawn.root[a, k] for k in own])
                slopes = drawn.table[a] * (
                    slopes + (shift - slopes @ tilted / tilted.sum())[:, None]
                )
            features.append(torch.cat([drawn.table[a, None], slopes]))
        ccp, by_scale, moments = self._moments(payoffs, drawn, features)
        worth = payoffs.worth.double().expand(payoffs.base.shape).T
        by_worth, by_sd = by_scale * drawn.sd[:, None], by_scale * worth
        by_corr = ccp.new_zeros(n, n, ccp.shape[1])
        for a, (own, found) in enumerate(zip(sources, moments, strict=True)):
            by_worth[a] += found[0]
            for k, by_loading in zip(own, found[1:].mul_(worth[a]), strict=True):
                by_sd[a].addcmul_(by_loading, drawn.root[a, k])
                entries.append((a, k, by_loading))
        # A change D of the correlations moves their root L by L · lower(L⁻¹ D L⁻ᵀ).
        inverse = torch.linalg.solve_triangular(drawn.root, _eye(drawn.root), upper=False)
        for b, c in ((b, c) for b, own in enumerate(sources) for c in own[:-1]):
            inner = torch.outer(inverse[:, b], inverse[:, c])
            moved = (
                drawn.sd[:, None] * drawn.root @ ((inner + inner.T).tril() - inner * _eye(inner))
            )
            for a, k, by_loading in entries:
                if a >= b and blocks[a] == blocks[b]:
                    by_corr[b, c].addcmul_(by_loading, moved[a, k] / 2)
            by_corr[c, b] = by_corr[b, c]
        return Gradients(ccp.T, by_worth.T, by_sd.T, by_corr.permute(2, 0, 1))

    def accepted(self, payoffs: Payoffs) -> tuple[Tensor, Tensor, Tensor]:
        """Return P_a, E[1_a ε_a] and E[1_a exp ε_a], each (states, actions).

        1_a marks that a is chosen. The last may be infinite for a plain shock in units of money.
        """
        drawn = self._draw(payoffs)
        levels = _levels(drawn.shocks, drawn.sd, drawn.weights)
        features = list(torch.stack([drawn.shocks, levels], 1))
        ccp, _, moments = self._moments(payoffs, drawn, features)
        shock, level = torch.stack(moments, 1)
        return ccp.T, shock.T, level.T

    def _draw(self, payoffs: Payoffs) -> "_Drawn":
        n, device = len(payoffs.blocks), payoffs.base.device
        normals, weights = _normals(self.points, n, device)
        in_levels, linked = _marks(payoffs.in_levels, payoffs.blocks, device)
        sd, corr = payoffs.sd.double().reshape(n), payoffs.corr.double().reshape(n, n)
        root, failed = torch.linalg.cholesky_ex(((corr + corr.T) / 2).where(linked, _eye(corr)))
        root = root.where(failed == 0, torch.nan)
        shocks = sd[:, None] * (root @ normals)
        levels = _levels(shocks.where(in_levels[:, None], 0.0), sd.where(in_levels, 0.0), weights)
        return _Drawn(normals, weights, sd, root, shocks, levels.where(in_levels[:, None], shocks))

    def _moments(
        self, payoffs: Payoffs, drawn: "_Drawn", features: list[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        n = len(features)
        found = self._integrate(payoffs, drawn, features)
        _, ccp, by_scale, *moments = found.split([1, n, n, *map(len, features)])
        return ccp, by_scale, moments

    def _integrate(
        self, payoffs: Payoffs, drawn: "_Drawn", features: list[Tensor] | None
    ) -> Tensor:
        base, worth = payoffs.base.double().T, payoffs.worth.double().expand(payoffs.base.shape).T
        smoothing = _Smoothing(2.25 / self.points, 1.0 / self.points)
        shared = (drawn.sd, drawn.table, drawn.weights, smoothing, features)
        if _fits_kernel(payoffs) and not _is_tracked(payoffs):
            from ddc_torch.shocks.normal.draws_kernel import integrate

            return integrate(base, worth, *shared)
        size = max(_PAYOFFS_PER_CHUNK // drawn.table.numel(), 1)
        chunks = zip(base.split(size, 1), worth.split(size, 1), strict=True)
        return torch.cat([_integrate_in_torch(b, w, *shared) for b, w in chunks], 1)


class _Drawn(NamedTuple):
    """The draws at some `sd` and `corr`. A table of them is (actions, points)."""

    normals: Tensor
    weights: Tensor
    sd: Tensor
    root: Tensor
    """The Cholesky factor of the correlations."""
    shocks: Tensor
    table: Tensor
    """What the worth multiplies: the shock, or its exponential."""


def _integrate_in_torch(
    base: Tensor,
    worth: Tensor,
    sd: Tensor,
    table: Tensor,
    weights: Tensor,
    smoothing: _Smoothing,
    features: list[Tensor] | None,
) -> Tensor:
    """Return rows of results for a base and a worth that are (actions, states).

    The first row is the surplus. With `features`, some rows of draws for each action, there follow
    P, the derivatives through the widths in each worth · sd, and each E[1_a · feature].
    """
    own, earlier, floor, unavailable = smoothing
    scale = (worth * sd[:, None]).where(base > unavailable, 0.0)
    square = scale.square()
    before = torch.ones_like(_eye(table)).tril(-1)
    mix = own * _eye(table) + earlier * before
    width = (mix @ square + floor).sqrt()
    level = base.detach().amax(0)
    start = (base - level).clamp(min=-1e100)
    best, joins = start[0, :, None] + worth[0, :, None] * table[0], []
    for a in range(1, len(table)):
        pay, tau = start[a, :, None] + worth[a, :, None] * table[a], width[a, :, None]
        # `abs` and `maximum` would lose the second derivative at a tie.
        lead = pay - best
        wins = lead > 0
        near = (1 - lead.where(wins, -lead) / tau).clamp(min=0)
        best = pay.where(wins, best) + tau / 6 * near**3
        joins.append((wins, near))
    surplus = (level + best @ weights)[None]
    if features is None:
        return surplus
    left = weights.expand_as(best)
    taken: list[Tensor] = []
    by_width: list[Tensor] = []
    for wins, near in reversed(joins):
        upset = near.square() / 2 * left
        taken.insert(0, (left - upset).where(wins, upset))
        by_width.insert(0, (upset * (1 - 2 / 3 * near)).sum(1))
        left = upset.where(wins, left - upset)
    taken.insert(0, left)
    by_scale = scale * (mix.T @ (torch.stack([torch.zeros_like(level), *by_width]) / width))
    moments = [rows @ share.T for rows, share in zip(features, taken, strict=True)]
    return torch.cat([surplus, torch.stack([share.sum(1) for share in taken]), by_scale, *moments])


class _Surplus(torch.autograd.Function):
    """The kernel's surplus in reverse mode. A second derivative comes from the form in torch."""

    @staticmethod
    def forward(ctx: Any, rule: Draws, payoffs: Payoffs, *tensors: Tensor) -> Tensor:
        ctx.rule, ctx.structure = rule, (payoffs.in_levels, payoffs.blocks)
        ctx.save_for_backward(*tensors)
        return rule.surplus(payoffs).clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        rule, needed = ctx.rule, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled():
            # Aliases, as one of the tensors may have been computed from another.
            tensors = [x.view_as(x) for x in ctx.saved_tensors]
            payoffs = Payoffs(*tensors, *ctx.structure)
            surplus = rule._integrate(payoffs, rule._draw(payoffs), None)[0]
            wanted = [x for x, is_needed in zip(tensors, needed, strict=True) if is_needed]
            found = iter(torch.autograd.grad(surplus, wanted, upstream, create_graph=True))
            return None, None, *(next(found) if is_needed else None for is_needed in needed)
        payoffs = Payoffs(*ctx.saved_tensors, *ctx.structure)
        if not any(needed[1:]):
            return None, None, upstream[:, None] * rule.ccp(payoffs), None, None, None
        parts = []
        for states, chunk in _chunks(payoffs):
            ccp, worth, sd, corr = rule.gradients(chunk)
            by = upstream[states]
            parts.append(
                (by[:, None] * ccp, by[:, None] * worth, by @ sd, corr.permute(1, 2, 0) @ by)
            )
        bases, worths, sds, corrs = zip(*parts, strict=True)
        by_sd, by_corr = torch.stack(sds).sum(0), torch.stack(corrs).sum(0)
        by_worth = torch.cat(worths).sum_to_size(payoffs.worth.shape)
        return None, None, torch.cat(bases), by_worth, by_sd, by_corr


def _chunks(payoffs: Payoffs) -> Iterator[tuple[slice, Payoffs]]:
    worth = payoffs.worth.expand(payoffs.base.shape)
    for at in range(0, max(len(worth), 1), _STATES_PER_GRADIENT):
        states = slice(at, at + _STATES_PER_GRADIENT)
        yield states, replace(payoffs, base=payoffs.base[states], worth=worth[states])


@functools.lru_cache(maxsize=16)
def _normals(points: int, n_actions: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return independent standard normals, (actions, points), and the weights of the points."""
    with outside_transforms(), torch.inference_mode(False), torch.device("cpu"):
        even = SobolEngine(n_actions, scramble=True, seed=0).draw(points, dtype=torch.float64).T
        normals = torch.special.ndtri(((even * points).floor() + 0.5) / points).contiguous()
        normals = normals / normals.square().mean(1, keepdim=True).sqrt()
        return normals.to(device), torch.full_like(normals[0], 1 / points).to(device)


@functools.lru_cache(maxsize=64)
def _marks(
    in_levels: tuple[bool, ...], blocks: tuple[int, ...], device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return which shocks are exponentiated, and which pairs of them may be correlated."""
    linked = [[a != b and i == j for b, j in enumerate(blocks)] for a, i in enumerate(blocks)]
    with outside_transforms(), torch.inference_mode(False):
        return torch.tensor(in_levels, device=device), torch.tensor(linked, device=device)


def _levels(shocks: Tensor, sd: Tensor, weights: Tensor) -> Tensor:
    """Return the exponentials of the shocks, rescaled to their true means."""
    logs = (shocks + weights.log()).logsumexp(1, keepdim=True)
    return (shocks - logs + sd[:, None].square() / 2).exp()


def _eye(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _tensors(payoffs: Payoffs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return payoffs.base, payoffs.worth, payoffs.sd, payoffs.corr


def _with_tensors(
    payoffs: Payoffs, base: Tensor, worth: Tensor, sd: Tensor, corr: Tensor
) -> Payoffs:
    return replace(payoffs, base=base, worth=worth, sd=sd, corr=corr)


def _is_tracked(payoffs: Payoffs) -> bool:
    return torch.is_grad_enabled() and any(map(tracked, _tensors(payoffs)))


def _fits_kernel(payoffs: Payoffs) -> bool:
    return payoffs.base.is_cpu and not in_any_transform()
