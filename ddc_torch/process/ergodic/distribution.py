"""The ergodic distribution p* = (F^P)ᵀ p* of the state under a policy P, and its derivative.

It is accurate in relative terms. A small chain is solved by elimination. A large one is solved by
GMRES, whose small residual proves nothing of a rare state, or of a chain that hardly mixes, so both
are checked. With continuous variables it is solved in its moments, by `moments.py`.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.ergodic.elimination import LARGEST, NEGLIGIBLE, eliminate
from ddc_torch.process.ergodic.moments import MomentSystem, long_run_mass, solved_moments
from ddc_torch.process.ergodic.scaled_system import ScaledErgodicSystem
from ddc_torch.process.policy import Policy
from ddc_torch.process.tangent import solve_tangent
from ddc_torch.solvers import GMRES, AffineMap, Parametrised, Solution, solve_linear
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.solvers.linear import DIRECT_SIZE
from ddc_torch.solvers.maps import sup_norm
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.torch_modes import rebound, tracked, tracked_tensors
from ddc_torch.support.workspace import into

_ROUNDS = 12
_QUICK = 30.0
"""A chain whose inverse magnifies a random vector by less than this mixes quickly."""
_MATRIX_ENTRIES = 2**23
_IMAGINARY = 1e-9


@dataclass(frozen=True)
class LongRun:
    """Each type's ergodic distribution under a policy."""

    policy: Policy
    mass: Tensor
    """The ergodic probabilities, (types, L, Z)."""
    eliminated: bool = False
    """Whether it was found by elimination, which its derivatives then need too."""

    def log_slopes(
        self, changes: Iterable[Tensor], tol: float, tangents: Mapping[int, Dynamics] | None = None
    ) -> Solution:
        """Return d log p* as (types, changes, n), from changes of log P in the policy's layout.

        `tangents` has the transition's derivative, for those changes that move it too.
        """
        policy, mass, moving = self.policy.unfloored(), self.mass.flatten(1), tangents or {}

        def derivatives(of: Callable[[Policy], Tensor]) -> Iterator[Tensor]:
            for k, change in enumerate(changes):
                slope = of(policy.derivative(change))
                yield sum(map(of, policy.moved_by(moving[k])), slope) if k in moving else slope

        if policy.dynamics.cloud is not None:
            moments = MomentSystem(policy)
            pushes = [*derivatives(lambda moved: moved.push_flat(mass[:, None]))]
            solution = solve_linear(
                moments.linear, moments.moments(torch.cat(pushes, 1)), None, tol, is_dear=True
            )
            divisor = mass.where(mass != 0, 1.0)[:, None]
            return replace(solution, value=moments.mass(solution.value) / divisor)
        if self.eliminated or mass.shape[1] <= DIRECT_SIZE:
            matrix = _matrix(policy)[:, None]
            moves = torch.stack([*derivatives(_matrix)], 1)
            # A complex step differentiates the elimination exactly, and subtracts nothing.
            size = sup_norm((moves / matrix.clamp_min(NEGLIGIBLE)).flatten(2))[..., None]
            step = _IMAGINARY / size.clamp_min(1e-30)
            both = torch.complex(matrix, moves * step[..., None]).flatten(0, 1)
            groups = both.split(max(1, _MATRIX_ENTRIES // mass.shape[1] ** 2))
            moved = torch.cat([_eliminate(policy, group).imag for group in groups])
            moved = moved.view(moves.shape[:3])
            return Solution(moved / step / mass.clamp_min(NEGLIGIBLE)[:, None], 0.0, 0.0, 0)
        system = ScaledErgodicSystem(policy.push_flat, policy.dynamics, mass, known=not moving)
        pushes = [*derivatives(lambda moved: moved.push_flat(system.weights))]
        forcing = system.centred(workspace.joined(pushes, 1).div_(system.weights))
        # In the units of a typical state, since a rare one's slope may be far larger.
        size = (into(torch.square, forcing) @ system.weights.mT).sqrt_().clamp_min_(1e-150)
        solution = solve_linear(system.linear, forcing.div_(size), None, tol, 5000)
        return replace(solution, value=solution.value.mul_(size))

    def mass_slopes(
        self, changes: Tensor, tangents: Sequence[tuple[Tensor, Dynamics]], tol: float
    ) -> Tensor:
        """Return one type's dp*, (columns, L, Z), from changes of log P with the columns first.

        `tangents` has the transition's derivatives, each with its weight in the columns. Unlike
        `log_slopes` this is accurate only in absolute terms, but autograd can transpose it.
        """
        policy, rivals, mass = self.policy, self.policy.rivals, self.mass[None]
        forcing = policy.dynamics.push(rivals.chosen_slopes(changes, mass))
        for weights, tangent in tangents:
            for moved in policy.moved_by(tangent):
                forcing = forcing + weights[:, None, None] * moved.push(mass)
        if policy.dynamics.cloud is not None:
            moments = MomentSystem(policy)
            change = solve_tangent(moments.linear, moments.moments(forcing.flatten(2)), tol)
            return moments.mass(change).view_as(forcing)[0]
        system = ScaledErgodicSystem(policy.push_flat, policy.dynamics, known=not tangents)
        offset = system.centred(forcing.flatten(2) / system.weights)
        ratios = solve_tangent(system.linear, offset, tol)
        return (ratios * system.weights).view_as(forcing)[0]


def long_run(
    policy: Policy, wanted: Tensor, remedy: str, start: Tensor | None = None, tol: float = 1e-12
) -> LongRun:
    """Return a differentiable p* that is accurate in the `wanted` states, or raise an error."""
    policy, size = policy.unfloored(), math.prod(policy.dynamics.shape)
    if policy.dynamics.cloud is not None:
        return LongRun(policy, long_run_mass(policy, remedy, start, tol))
    if size > DIRECT_SIZE and (mass := _iterated(policy, wanted, start, tol)) is not None:
        return LongRun(policy, _with_gradient(policy, mass))
    if size > LARGEST:
        raise SolverError(
            "The long-run distribution cannot be computed accurately at this θ: the state mixes "
            f"too slowly, or some states are too rare. {remedy}"
        )
    try:
        mass = _eliminate(policy, _matrix(policy))
        return LongRun(policy, mass.view(-1, *policy.dynamics.shape), True)
    except SolverError as error:
        raise SolverError(f"{error} {remedy}") from None


@torch.no_grad()
def towards_long_run(
    policy: Policy, wanted: Tensor, start: Tensor | None, q: float, tol: float
) -> Solution:
    """Take q GMRES steps towards p* (types, L, Z), with no check that the chain mixes."""
    policy, shape = policy.unfloored(), policy.dynamics.shape
    if policy.dynamics.cloud is not None:
        return solved_moments(policy, start, tol, q)
    if math.prod(shape) <= DIRECT_SIZE:
        try:
            return Solution(_eliminate(policy, _matrix(policy)).view(-1, *shape), 0.0, 0.0, 0)
        except SolverError:
            # An iterate on its way may be that extreme. Such a type keeps its last distribution.
            even = policy.ccp.new_full((policy.n_types, *shape), 1 / math.prod(shape))
            mass = even if start is None else start.clone()
            for type_mass, matrix in zip(mass, _matrix(policy).split(1), strict=True):
                with suppress(SolverError):
                    type_mass.copy_(_eliminate(policy, matrix).view(shape))
            return Solution(mass, 0.0, 0.0, 0)
    solution = _solve(policy, ScaledErgodicSystem(policy.push_flat, policy.dynamics), start, q, tol)
    mass, limit = solution.value, 100 * max(tol, solution.last_residual)
    for attempt in range(_ROUNDS):
        # Plain steps subtract nothing, and so carry relative accuracy on to the rare states.
        for _ in range(min(2 * 4**attempt, 500)):
            before, mass = mass, policy.push_flat(mass)
        now = mass[..., wanted]
        gap = float(((now - before[..., wanted]).abs() / now.clamp_min(NEGLIGIBLE)).max())
        if not gap > limit:
            break
        if attempt:
            system = ScaledErgodicSystem(policy.push_flat, policy.dynamics, mass[:, 0])
            refined = _solve(policy, system, mass, math.inf, 0.01 * limit, 300).value
            # Ratios to a mass that is still far too small in some state can overflow.
            mass = torch.where(refined.isfinite().all(-1, keepdim=True), refined, mass)
    mass = (mass / mass.sum(-1, keepdim=True)).view(-1, *shape)
    residual = solution.last_residual if gap <= limit else gap
    return replace(solution, value=mass, last_residual=residual)


def _solve(
    policy: Policy,
    system: ScaledErgodicSystem,
    start: Tensor | None,
    q: float,
    tol: float,
    most: int = 20_000,
) -> Solution:
    ones = policy.log_ccp.new_ones(policy.n_types, 1, system.weights.shape[-1])
    guess = ones if start is None else system.centred(start.view_as(ones) / system.weights) + 1
    if q == math.inf:
        solution = solve_linear(system.linear, ones, guess, tol, most)
    else:
        solution = GMRES().solve(AffineMap(system.linear, ones), guess, q, tol)
    # Rounding error that was cut off at zero would stay zero, and so pass for a settled mass.
    return replace(solution, value=solution.value.abs() * system.weights)


def _iterated(policy: Policy, wanted: Tensor, start: Tensor | None, tol: float) -> Tensor | None:
    """Apply `_checked` to the plain numbers of a policy that may carry derivatives."""
    is_tracked = tracked(policy.log_ccp) or bool(tracked_tensors(policy.dynamics))
    failures: list[bool] = []

    def plain(dynamics: Dynamics, wanted: Tensor, log_ccp: Tensor) -> Tensor:
        detached = Policy(dynamics, log_ccp, floor=0.0) if is_tracked else policy
        checked = _checked(detached, wanted, start, tol)
        failures.append(checked is None)
        return log_ccp[:, 0, 0] if checked is None else checked

    mass = policy.dynamics.on_plain_numbers(plain, wanted, policy.log_ccp)
    return None if any(failures) else mass


def _checked(policy: Policy, wanted: Tensor, start: Tensor | None, tol: float) -> Tensor | None:
    """Return GMRES's solution if its error, the residual over the rate of mixing, is small."""
    system, shape = ScaledErgodicSystem(policy.push_flat, policy.dynamics), policy.dynamics.shape
    rng, root = np.random.default_rng(0), math.sqrt(math.prod(shape))
    drawn = torch.from_numpy(rng.random((shape[0], 1)) + rng.random(shape))
    probe = sent(drawn, policy.log_ccp.device).to(policy.log_ccp)
    probe = system.centred(probe.view(1, 1, -1)).repeat(policy.n_types, 1, 1)
    # A random vector has about 1 / root of its length in the slowest direction.
    answer = solve_linear(system.linear, probe, None, 0.01 / root, 5000)
    growth = float(sup_norm(answer.value).max())
    goal = tol if growth < _QUICK else min(tol, max(100 * tol, 1e-7) / (growth * root))
    if answer.stalled or not goal >= min(tol, 1e-14):
        return None
    solution = towards_long_run(policy, wanted, start, math.inf, goal)
    return solution.value if solution.last_residual <= max(goal, 1e-14) else None


def _with_gradient(policy: Policy, mass: Tensor) -> Tensor:
    """Make the ergodic distribution differentiable in the policy and in a trained transition."""
    trained = tracked_tensors(policy.dynamics)
    if not (trained or tracked(policy.log_ccp)):
        return mass

    def equation(mass: Tensor, log_ccp: Tensor, *tensors: Tensor) -> AffineMap:
        named = dict(zip(trained, tensors, strict=True))
        dynamics = rebound(policy.dynamics, named) if trained else policy.dynamics
        push = Policy(dynamics, log_ccp, floor=0.0).push_flat
        # The exogenous variables' distribution is known only while their transition is constant.
        system = ScaledErgodicSystem(push, dynamics, mass.flatten(1), known=not trained)
        return AffineMap(system.linear, torch.ones_like(system.weights))

    ratios = Parametrised(equation, mass, policy.log_ccp, *trained.values())
    return mass * attach_gradient(ratios, torch.ones_like(mass).flatten(1)[:, None]).view_as(mass)


def _eliminate(policy: Policy, matrix: Tensor) -> Tensor:
    """Return the long runs of (chains, n, n), class by class where there are hidden traits."""
    if (traits := policy.dynamics.traits) is None:
        return eliminate(matrix)
    members = traits.grouped(torch.arange(matrix.shape[1], device=matrix.device)).T
    blocks = matrix[:, members[:, :, None], members[:, None]]
    within = eliminate(blocks.flatten(0, 1)).unflatten(0, blocks.shape[:2])
    return traits.ungrouped(within.mT * traits.shares(matrix.device))


def _matrix(policy: Policy) -> Tensor:
    """Return the transition F^P as dense matrices, (types, n, n)."""
    size, like = math.prod(policy.dynamics.shape), policy.log_ccp
    job = f"The long-run distribution of {len(like):,} type(s) on {size:,} states"
    require_memory(8 * len(like) * size**2, job, "Use fewer types or states.", like.device)
    identity = torch.eye(size, dtype=like.dtype, device=like.device).expand(len(like), -1, -1)
    rows = max(1, _MATRIX_ENTRIES // (size * len(like) * policy.dynamics.profiles.shape[1]))
    return torch.cat([policy.push_flat(part) for part in identity.split(rows, 1)], 1)
