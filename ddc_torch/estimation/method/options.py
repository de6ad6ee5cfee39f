"""From the user's options to a `Method`: checks, refusal of unsound pairs, and "auto"."""

import math
from dataclasses import replace
from typing import Any

from ddc_torch.equations import EPL, EQUATIONS, Bellman, Equation, PolicyValuation
from ddc_torch.errors import OptionError
from ddc_torch.estimation.method.base import Method, ScoreMethod
from ddc_torch.estimation.method.updates import UPDATES, Plain, Update
from ddc_torch.models import Model
from ddc_torch.models.twin import has_dear_slopes, is_large_life
from ddc_torch.parts.argument_checks import (
    find_name,
    inner_steps,
    named_solver,
    positive_integer,
    positive_number,
)
from ddc_torch.parts.declaration import require_grid_memory
from ddc_torch.solvers import SOLVERS, BackwardInduction, Solver
from ddc_torch.solvers.linear import DIRECT_SIZE


def choose_method(
    model: Model,
    equation: Equation | str = "auto",
    solver: Solver | str = "auto",
    q: float | str = "auto",
    update: Update | str = "auto",
    m_step: str = "full",
    tol: float = 1e-6,
    max_iter: int = 200,
    steps: int | None = None,
    likelihood: bool = False,
) -> Method:
    """Check the options, and settle those left to "auto". A `likelihood` needs true slopes."""
    reasons = []
    if steps is not None and (moving := _free_in_shocks(model)):
        raise OptionError(
            "A K-step estimator turns its first choice probabilities into values at one "
            f"distribution of the shocks, so it is inconsistent where they move with {moving}. "
            "Leave out steps, or fix those parameters."
        )
    if equation == "auto" and likelihood and not model.envelope_theorem_holds:
        equation = EPL()
        reasons.append("EPL: in a game only it gives the maximum likelihood estimate")
    if equation == "auto":
        equation = PolicyValuation()
        reasons.append(f"policy valuation: {_why_valuation(model)}")
    equation = _named(equation, EQUATIONS, Equation, "equation")
    if solver == "auto" and objection(model, equation, BackwardInduction()) is None:
        solver = BackwardInduction()
        reasons.append("backward induction: the horizon is finite, so one sweep is an exact solve")
    if solver == "auto":
        solver = "gmres" if equation.affine else "newton"
        reasons.append(why_solver(equation))
    solver = named_solver(solver)
    if reason := objection(model, equation, solver):
        raise OptionError(
            f"Equation {equation.name!r} with solver {solver.name!r} is unsound here: {reason}. "
            f"These pairs would work: {', '.join(sound_pairs(model))}."
        )

    if isinstance(solver, BackwardInduction):
        inner_steps(1 if q == "auto" else q)
        q = math.inf
    raises_q = q == "auto"
    if raises_q:
        q = 8 if isinstance(equation, EPL) else 4
        if model.n_states * model.n_players <= DIRECT_SIZE:
            q = math.inf
            reasons.append("q = ∞: the system is small enough to solve directly, by LU factors")
        elif steps is not None or not (equation.carries_slopes or solver.exact_slopes):
            q = math.inf
            reasons.append("q = ∞: a finite q would change the estimator")
        else:
            reasons.append(f"q = {q}, doubled if progress stalls: q changes only the time")
    if update == "auto":
        update = "plain" if model.envelope_theorem_holds or equation.sets_beliefs else "spectral"
        update = "plain" if steps is not None else update
    find_name(m_step, ("full", "em"), "m_step", OptionError)
    method = Method(
        equation,
        solver,
        inner_steps(q),
        _named(update, UPDATES, Update, "update"),
        m_step,
        positive_number(tol, "tol"),
        positive_integer(max_iter, "max_iter", OptionError),
        None if steps is None else positive_integer(steps, "steps", OptionError),
        raises_q,
        tuple(reasons),
    )
    if likelihood and not method.gives_likelihood(model):
        remedy = "q=math.inf" if method.q_changes_estimate else 'equation="epl"'
        raise OptionError(
            'initial_state="stationary_ml" is maximum likelihood, which this equation, solver and '
            f'q do not give. Use {remedy}, or leave them to "auto".'
        )
    _require_memory(model, method)
    return method


def with_score_if_cheaper(model: Model, method: Method, has_twin: bool) -> Method:
    """Return the method with the outer step that costs less: by the score, or by slopes."""
    sweeps = isinstance(method.solver, BackwardInduction)
    plain = method.steps is None and method.m_step == "full" and type(method.update) is Plain
    if not (sweeps and plain and is_large_life(model) and (has_twin or has_dear_slopes(model))):
        return Method(**vars(method))
    reason = "the score by one forward pass: on this grid it is cheaper than a slope for each of θ"
    return replace(ScoreMethod(**vars(method)), reasons=(*method.reasons, reason))


def likelihood_method(model: Model, like: Method) -> Method:
    """Return a method that maximises the likelihood: `like`, or else the automatic one."""
    if like.gives_likelihood(model) and like.steps is None:
        return like
    return choose_method(model, tol=like.tol, max_iter=max(like.max_iter, 200), likelihood=True)


def efficient_method(model: Model, like: Method) -> Method:
    """Return EPL, which can rest at any regular equilibrium, with the tolerances of `like`."""
    if like.equation.sets_beliefs:
        return like
    method = choose_method(model, EPL(), m_step=like.m_step, tol=like.tol, max_iter=like.max_iter)
    reason = "EPL: NPL moves away from the equilibrium that the data play, and EPL does not"
    return replace(method, reasons=(reason, *method.reasons))


def why_solver(equation: Equation) -> str:
    """Return the reason for the automatic solver, which stands until solvers have competed."""
    if equation.affine:
        return "gmres: the equation is linear"
    return "newton: the equation is nonlinear"


def _why_valuation(model: Model) -> str:
    """Return the reason why policy valuation is the automatic equation for this model.

    The paper turns to Bellman or Euler where it must be solved for every θ. Here it carries its
    slopes in θ for any utility, and unlike those two it gives the same estimate for every q.
    """
    if model.is_game:
        return 'in a game it is cheapest, and gives NPL; equation="epl" is more efficient'
    if model.motion_columns:
        return "one linear system carries the slopes in all of θ, not only in the utility's"
    if model.is_linear:
        return "the utility is linear, so one linear system serves all θ"
    return "the utility is nonlinear, so the linear system carries its slopes in θ along"


def objection(model: Model, equation: Equation, solver: Solver) -> str | None:
    """Return why an equation and a solver are unsound for this model, or None if they are not."""
    sweeps = model.has_horizon and type(equation) in (PolicyValuation, Bellman)
    if isinstance(solver, BackwardInduction) and not sweeps:
        return "the solver is for a model with a Period, and for policy valuation or Bellman"
    if solver.needs_affine and not equation.affine:
        return "the solver is for linear systems, and the equation is nonlinear"
    if solver.needs_contraction and not equation.contracts(model):
        return "the solver needs a contraction, and in a game this equation is not one"
    if model.motion_columns and not equation.follows_motion:
        return "the equation has no slopes in β, a transition or the shocks, which θ moves here"
    return equation.objection(model)


def sound_pairs(model: Model) -> list[str]:
    """List every built-in "equation + solver" that applies to this model."""
    return [
        f"{first} + {second}"
        for first, equation in EQUATIONS.items()
        for second, solver in SOLVERS.items()
        if objection(model, equation(), solver()) is None
    ]


def _free_in_shocks(model: Model) -> str:
    """List the first few parameters that move the shocks or the wages, and are not fixed."""
    names = (model.names[k] for k in (model.shock_inputs().columns if model.shocks_vary else ()))
    free = [name for name in names if name not in model.constraints.fixed]
    return ", ".join(map(repr, free[:4])) + ", …" * (len(free) > 4)


def _named(choice: Any, classes: dict[str, Any], base: type, option: str) -> Any:
    if isinstance(choice, base):
        return choice
    find_name(choice, [*classes, "auto"], option, OptionError)
    return classes[choice]()


def _require_memory(model: Model, method: Method) -> None:
    columns = 1 + method.equation.loading(model).shape[1]
    columns *= model.n_actions if method.equation.includes_flow else 1
    # Three copies of every type's Y, and one type's float32 Krylov basis with its work space.
    krylov = 0 if isinstance(method.solver, BackwardInduction) else min(method.q, 8) // 2 + 3
    copies = 3 * model.n_types + krylov + 1
    size = int(columns * copies)
    device, n_types = model.origin.device, model.n_types
    require_grid_memory(model.space, model.n_actions, n_types, size, device, 4 + 2 * n_types)
