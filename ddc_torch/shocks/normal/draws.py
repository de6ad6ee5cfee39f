"""The surplus on large grids: the mean over fixed draws of a slightly smoothed maximum.

The actions join a running maximum one by one, each through

    smax(x, y) = max(x, y) + (τ − |x − y|)₊³ / (6τ²),

so the surplus has two continuous derivatives. The width τ is in proportion to the payoffs'
deviations, and falls with the root of the number of points. All states share one `sd` and `corr`.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ddc_torch.errors import OptionError
from ddc_torch.shocks.normal.lattice import normal_lattice
from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import in_any_transform, outside_transforms, tracked

_OWN, _EARLIER = 8.0, 2.0
"""An action's τ² · points is `_OWN` times its (worth · sd)², plus `_EARLIER` times those before."""
_FLOOR = 1e-60
"""It is added to τ², which keeps τ positive where nothing is random."""
_UNAVAILABLE = -1e25
"""An action with a lower base adds to no width."""
_PAYOFFS_PER_CHUNK = 2**20
"""On the CPU, for the form in torch. Another device takes 32 times as many."""
_STATES_PER_GRADIENT = 2**16


class Gradients(NamedTuple):
    """The derivatives of each state's surplus in its base, worth, sd and correlations."""

    ccp: Tensor
    worth: Tensor
    sd: Tensor
    corr: Tensor
    """(states, actions, actions). A correlation's derivative is the sum of its two entries."""


class _Drawn(NamedTuple):
    """The draws at some `sd` and `corr`. A table of them is (actions, points)."""

    normals: Tensor
    weights: Tensor
    linked: Tensor
    """Which pairs of different shocks may be correlated."""
    sd: Tensor
    root: Tensor
    """The Cholesky factor of the correlations."""
    shocks: Tensor
    table: Tensor
    """What the worth multiplies: the shock, or its exponential."""


@dataclass(frozen=True)
class Draws:
    """The rule that integrates over `points` fixed draws, which is a power of two."""

    points: int

    def __post_init__(self) -> None:
        if self.points < 16 or self.points & (self.points - 1):
            raise OptionError(f"points must be a power of two from 16 up, not {self.points}.")

    def surplus(self, payoffs: Payoffs) -> Tensor:
        """Return the expected best payoff, (states,)."""
        if _is_tracked(payoffs) and not in_any_transform():
            return _Surplus.apply(self, payoffs, *_tensors(payoffs))  # type: ignore[no-any-return]
        return _integrate(payoffs, self._draw(payoffs), [])[0].squeeze(0)

    def ccp(self, payoffs: Payoffs) -> Tensor:
        """Return the gradient of the surplus in the base, (states, actions). It may hold zeros."""
        drawn = self._draw(payoffs)
        return _integrate(payoffs, drawn, [drawn.table[:0]] * len(drawn.table))[1].T

    def gradients(self, payoffs: Payoffs) -> Gradients:
        """Return the derivatives of the surplus in all four tensors. Autograd does not see them."""
        base, worth, sd, corr = (x.detach().double() for x in _tensors(payoffs))
        payoffs = replace(payoffs, base=base, worth=worth, sd=sd, corr=corr)
        drawn, blocks, n = self._draw(payoffs), payoffs.blocks, len(payoffs.blocks)
        # An action's row of the table moves with the loadings sd[a] · root[a, k] of its shock.
        sources = [[k for k in range(a + 1) if blocks[k] == blocks[a]] for a in range(n)]
        features = []
        for a, row in enumerate(drawn.table):
            slopes = drawn.normals
            if payoffs.in_levels[a]:
                tilted = row * drawn.weights
                rescaling = drawn.sd[a] * drawn.root[a] - slopes @ tilted / tilted.sum()
                slopes = row * (slopes + rescaling[:, None])
            features.append(torch.stack([row, *(slopes[k] for k in sources[a])]))
        _, ccp, by_scale, moments = _integrate(payoffs, drawn, features)
        worth = worth.expand(base.shape).T
        by_worth = by_scale * drawn.sd[:, None]
        for a, rows in enumerate(moments.split([len(rows) for rows in features])):
            by_worth[a] += rows[0]
            rows.mul_(worth[a])
        slopes = _slopes_of_loadings(drawn)
        unmoved = torch.zeros_like(slopes[:, 0, 0])
        chain = [x for a in range(n) for x in (unmoved, *(slopes[:, a, k] for k in sources[a]))]
        by_sd, by_corr = (torch.stack(chain, 1) @ moments).split([n, n * n])
        by_sd = by_sd.addcmul_(by_scale, worth)
        return Gradients(ccp.T, by_worth.T, by_sd.T, by_corr.unflatten(0, (n, n)).permute(2, 0, 1))

    def accepted(self, payoffs: Payoffs) -> tuple[Tensor, Tensor, Tensor]:
        """Return P_a, E[1_a ε_a] and E[1_a exp ε_a], each (states, actions). 1_a marks a's choice.

        The last is of use only for a shock in logs. It is kept from overflowing for one in money.
        """
        drawn = self._draw(payoffs)
        levels = _levels(drawn.shocks, drawn.sd.clamp(max=20), drawn.weights)
        features = list(torch.stack([drawn.shocks, levels], 1))
        _, ccp, _, moments = _integrate(payoffs, drawn, features)
        return ccp.T, moments[::2].contiguous().T, moments[1::2].contiguous().T

    def _draw(self, payoffs: Payoffs) -> _Drawn:
        n, device = len(payoffs.blocks), payoffs.base.device
        constants = _constants(self.points, payoffs.in_levels, payoffs.blocks, device)
        normals, weights, in_levels, linked = constants
        sd, corr = payoffs.sd.double().reshape(n), payoffs.corr.double().reshape(n, n)
        root, failed = torch.linalg.cholesky_ex(((corr + corr.T) / 2).where(linked, _eye(corr)))
        root = root.where(failed == 0, torch.nan)
        shocks = sd[:, None] * (root @ normals)
        levels = _levels(shocks, sd.where(in_levels, 0.0), weights)
        table = levels.where(in_levels[:, None], shocks)
        return _Drawn(normals, weights, linked, sd, root, shocks, table)


@functools.lru_cache(maxsize=32)
def _constants(
    points: int, in_levels: tuple[bool, ...], blocks: tuple[int, ...], device: torch.device
) -> tuple[Tensor, ...]:
    """Return the normals, their weights, which shocks are exponentiated, and which are linked."""
    if points < 4 * len(blocks):
        raise OptionError(f"{points} points are too few: give at least 4 for each action.")
    normals, weights = normal_lattice(points, len(blocks))
    # The smoothing acts as a further noise of variance τ²/6, for which the draws leave room.
    normals *= (1 - _OWN / points / 6) ** 0.5
    linked = [[a != b and i == j for b, j in enumerate(blocks)] for a, i in enumerate(blocks)]
    with outside_transforms(), torch.inference_mode(False):
        constants = (normals, weights, in_levels, linked)
        return tuple(sent(torch.tensor(x, device="cpu"), device) for x in constants)


def _levels(shocks: Tensor, sd: Tensor, weights: Tensor) -> Tensor:
    """Return the exponentials of the shocks, rescaled to their true means."""
    log_means = (shocks + weights.log()).logsumexp(1, keepdim=True)
    return (shocks - log_means + sd[:, None].square() / 2).exp()


def _slopes_of_loadings(drawn: _Drawn) -> Tensor:
    """Return the derivatives of diag(sd) · root in each sd, and then in each entry of corr."""
    root, eye = drawn.root, _eye(drawn.root)
    # A change D of the correlations moves L by L · Φ(L⁻¹ D L⁻ᵀ), the lower half of that product.
    columns = torch.linalg.solve_triangular(root, eye, upper=False).T
    inner = columns[:, None, :, None] * columns[None, :, None, :]
    half = ((inner + inner.mT) / 2).tril() * (1 - eye / 2) * drawn.linked[..., None, None]
    return torch.cat([eye[..., None] * root, (drawn.sd[:, None] * root @ half).flatten(0, 1)])


def _integrate(payoffs: Payoffs, drawn: _Drawn, features: list[Tensor]) -> list[Tensor]:
    """Return what `_integrate_in_torch` does, from the kernel where no derivative is needed."""
    base, worth = payoffs.base.double().T, payoffs.worth.double().expand(payoffs.base.shape).T
    points, is_tracked = len(drawn.weights), _is_tracked(payoffs)
    smoothing = (_OWN / points, _EARLIER / points, _FLOOR, _UNAVAILABLE)
    shared = (drawn.sd, drawn.table, drawn.weights, smoothing, features)
    if base.is_cpu and not is_tracked and not in_any_transform():
        from ddc_torch.shocks.normal.draws_kernel import integrate

        return integrate(base, worth, *shared)
    size = max(_PAYOFFS_PER_CHUNK * (1 if base.is_cpu else 32) // drawn.table.numel(), 1)
    run: Any = _integrate_in_torch
    if is_tracked and base.shape[1] > size and not in_any_transform():
        # Otherwise autograd would hold every chunk's draws.
        run = functools.partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
    chunks = zip(base.split(size, 1), worth.split(size, 1), strict=True)
    parts = [run(*chunk, *shared) for chunk in chunks]
    return [torch.cat(tables, 1) for tables in zip(*parts, strict=True)]


def _integrate_in_torch(
    base: Tensor,
    worth: Tensor,
    sd: Tensor,
    table: Tensor,
    weights: Tensor,
    smoothing: tuple[float, ...],
    features: list[Tensor],
) -> list[Tensor]:
    """Return tables that have a column for each state, as the base and the worth do.

    The first is the surplus. If `features` has some rows of draws for each action, there follow P,
    the derivatives through the widths in each worth · sd, and each E[1_a · feature].
    """
    own_weight, earlier_weight, floor, unavailable = smoothing
    scale, eye = (worth * sd[:, None]).where(base > unavailable, 0.0), _eye(table)
    mix = own_weight * eye + earlier_weight * torch.ones_like(eye).tril(-1)
    width = (mix @ scale.square() + floor).sqrt()
    level = base.detach().amax(0)
    start = (base - level).clamp(min=-1e100)
    best, joins = start[0, :, None] + worth[0, :, None] * table[0], []
    for a in range(1, len(table)):
        pay, tau = start[a, :, None] + worth[a, :, None] * table[a], width[a, :, None]
        # `abs` and `maximum` would lose the second derivative at a tie.
        wins = (lead := pay - best) > 0
        near = (1 - lead.where(wins, -lead) / tau).clamp(min=0)
        best = pay.where(wins, best) + tau / 6 * near**3
        joins.append((wins, near))
    surplus = (level + best @ weights)[None]
    if not features:
        return [surplus]
    taken, by_width = [weights.expand_as(best)], [torch.zeros_like(level)]
    for wins, near in reversed(joins):
        left = taken[0]
        upset = near.square() / 2 * left
        taken[:1] = upset.where(wins, left - upset), (left - upset).where(wins, upset)
        by_width.insert(1, (upset * (1 - 2 / 3 * near)).sum(1))
    ccp = torch.stack([share.sum(1) for share in taken])
    moments = torch.cat([rows @ share.T for rows, share in zip(features, taken, strict=True)])
    return [surplus, ccp, scale * (mix.T @ (torch.stack(by_width) / width)), moments]


class _Surplus(torch.autograd.Function):
    """The surplus in reverse mode, with no draws held. A second derivative is left to autograd."""

    @staticmethod
    def forward(ctx: Any, rule: Draws, payoffs: Payoffs, *tensors: Tensor) -> Tensor:
        ctx.rule, ctx.structure = rule, (payoffs.in_levels, payoffs.blocks)
        ctx.save_for_backward(*tensors)
        return rule.surplus(payoffs).clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        rule, needed = ctx.rule, ctx.needs_input_grad[2:]
        # Aliases, as one of the tensors may have been computed from another.
        tensors = [x.view_as(x) for x in ctx.saved_tensors]
        payoffs = Payoffs(*tensors, *ctx.structure)
        if not any(needed[1:]):
            return None, None, upstream[:, None] * rule.ccp(payoffs), None, None, None
        if torch.is_grad_enabled():
            surplus = _integrate(payoffs, rule._draw(payoffs), [])[0].squeeze(0)
            wanted = [x for x, is_needed in zip(tensors, needed, strict=True) if is_needed]
            gradients = iter(torch.autograd.grad(surplus, wanted, upstream, create_graph=True))
            return None, None, *(next(gradients) if is_needed else None for is_needed in needed)
        by_states = (payoffs.base, payoffs.worth.expand(payoffs.base.shape), upstream[:, None])
        parts = []
        for base, worth, by in zip(
            *(x.split(_STATES_PER_GRADIENT) for x in by_states), strict=True
        ):
            ccp, worth, sd, corr = rule.gradients(replace(payoffs, base=base, worth=worth))
            parts.append((by * ccp, by * worth, by.T @ sd, (corr.movedim(0, 2) @ by).movedim(2, 0)))
        totals = (torch.cat(part) for part in zip(*parts, strict=True))
        return None, None, *(x.sum_to_size(y.shape) for x, y in zip(totals, tensors, strict=True))


def _eye(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _tensors(payoffs: Payoffs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return payoffs.base, payoffs.worth, payoffs.sd, payoffs.corr


def _is_tracked(payoffs: Payoffs) -> bool:
    return torch.is_grad_enabled() and any(map(tracked, _tensors(payoffs)))
