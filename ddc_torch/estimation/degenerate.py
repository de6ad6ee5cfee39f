"""Types and parameters of a fit that the data do not support, in words."""

import math

import torch
from torch import Tensor

from ddc_torch.estimation.idle_hidden import idle_values
from ddc_torch.estimation.run import Fit
from ddc_torch.likelihood import DirectTerm, Mixture, Term
from ddc_torch.likelihood.shares import FIRST

COLLAPSED = "The fit is degenerate: "

_EMPTY = 0.5
"""A type with fewer expected units is empty."""
_IDENTICAL = 1e-3
"""Types whose choice probabilities differ by less at every observation are identical."""


@torch.no_grad()
def degeneracies(fit: Fit) -> list[str]:
    """One message for each finding. Types count from 1, as in the summary."""
    if not math.isfinite(fit.mixture.loglik):
        return []
    sizes = fit.mixture.posterior.sum(1).tolist()
    empty = [kind for kind, size in enumerate(sizes) if size < _EMPTY and len(sizes) > 1]
    messages = [
        f"Type {kind + 1} is empty: it holds {sizes[kind]:.2g} of the {sum(sizes):.0f} units, so "
        "its parameters mean nothing. Fit fewer types."
        for kind in empty
    ]
    filled = [kind for kind in range(len(sizes)) if kind not in empty]
    messages += [
        f"{COLLAPSED}{f'in type {kind + 1}, ' * (len(sizes) > 1)}{finding}, where the "
        "likelihood has no useful maximum. Bound or share that variance with model.constrain, or "
        "fit fewer types."
        for kind, finding in fit.mixture.collapsed.items()
    ]
    return [*messages, *_alike(fit, filled), *_unbounded(fit, filled), *idle_values(fit)]


def _unbounded(fit: Fit, kinds: list[int]) -> list[str]:
    model, messages = fit.problem.model, []
    d = len(model.names)
    # Only one type's linear logit is concave, so that a flat direction is straight to its end.
    others_stand = (
        fit.converged and model.has_linear_values and model.n_players == 1 and not model.is_mixture
    )
    for kind in kinds:
        theta, flat = fit.state.theta[kind].tolist(), fit.flat[kind].tolist()
        held = [f"{n!r} (held at {v:.3g})" for n, v, f in zip(model.names, theta, flat) if f]  # noqa: B905
        if held:
            messages.append(
                f"{f'Type {kind + 1} has' if model.n_types > 1 else 'There is'} no finite "
                f"estimate of {', '.join(held)}, or no single one: the likelihood is flat there, "
                "as when an action is never or always taken, or the data identify only a "
                f"combination. {'The other estimates stand. ' * others_stand}Bound, fix or share "
                "such parameters with model.constrain."
                + " If it never left its first value, as a product of parameters at 0 cannot, give "
                "another in parameters={name: value}." * _unmoved(fit, kind)
            )
    effects = fit.flat[kinds, d + 1 :].any(0).tolist()
    names = [repr(name) for name, flat in zip(model.type_covariates, effects, strict=True) if flat]
    if names and len(kinds) == model.n_types:
        messages.append(
            f"The effect of {', '.join(names)} on type has no finite estimate: it predicts a type "
            "perfectly, or is collinear with the other covariates. Drop or coarsen it."
            + " To choose among the first state's variables, make them covariates of your own and "
            'use initial_state="conditional".' * any(FIRST in name for name in names)
        )
    return messages


def _unmoved(fit: Fit, kind: int) -> bool:
    """Whether a flat parameter of a nonlinear utility is still at its first value."""
    model = fit.problem.model
    at_first = fit.state.theta[kind] == model.origin
    return not model.is_linear and bool((at_first & fit.flat[kind, : len(at_first)]).any())


def _alike(fit: Fit, kinds: list[int]) -> list[str]:
    """Groups of types that merge at a loss below the BIC's price of a type."""
    model, mixture = fit.problem.model, fit.mixture
    own = len(model.constraints.free(2)) - len(model.constraints.free(1))
    price = (own + mixture.logits.shape[1]) / 2 * math.log(fit.problem.panel.sample_size)
    groups, losses = {kind: [kind] for kind in kinds}, dict.fromkeys(kinds, 0.0)
    current, places = mixture, list(range(model.n_types))
    while len(groups) > 1:
        pairs = _neighbours(current, [places.index(kind) for kind in groups])
        tried = ((pair, _merged(current, *pair)) for pair in pairs)
        (first, second), merged = max(tried, key=lambda trial: trial[1].loglik)
        loss = current.loglik - merged.loglik
        if not loss < price:
            break
        kept, gone = places[first], places.pop(second)
        groups[kept] += groups.pop(gone)
        losses[kept] += losses.pop(gone) + loss
        current = merged

    messages = []
    for kind, group in groups.items():
        if len(group) == 1:
            continue
        *most, last = (str(member + 1) for member in sorted(group))
        ccp = mixture.log_ccp[group].exp()
        others = (term.log_density[group] for term in mixture.terms if not term.comes_first)
        if all(float((own - own[:1]).abs().max()) < _IDENTICAL for own in (ccp, *others)):
            fault = "are identical, so only the sum of their shares is determined"
        else:
            fault = (
                f"cannot be told apart: merged, they lose {max(losses[kind], 0):.1f} of "
                f"log-likelihood, and the BIC charges {price:.1f} for each type"
            )
        messages.append(f"Types {', '.join(most)} and {last} {fault}. Fit fewer types.")
    return messages


def _neighbours(mixture: Mixture, kinds: list[int]) -> list[tuple[int, int]]:
    """Each type, paired with the one that fits its units next best."""
    fit = mixture.posterior[kinds] @ (mixture.log_joint - mixture.log_prior)[kinds].T
    nearest = fit.fill_diagonal_(-math.inf).argmax(1).tolist()
    return sorted(
        {(min(k, kinds[n]), max(k, kinds[n])) for k, n in zip(kinds, nearest, strict=True)}
    )


def _merged(mixture: Mixture, first: int, second: int) -> Mixture:
    """Two types replaced by their average, in the place of the first."""
    shares = mixture.pi[[first, second]]
    weight = float(shares[1] / shares.sum())
    rest = [kind for kind in range(len(mixture.logits)) if kind != second]

    def average(rows: Tensor) -> Tensor:
        kept = rows[rest]
        kept[first] = torch.logaddexp(
            rows[first] + math.log(max(1 - weight, 1e-300)),
            rows[second] + math.log(max(weight, 1e-300)),
        )
        return kept

    logits = mixture.logits[rest]
    logits[first] = torch.lerp(mixture.logits[first], mixture.logits[second], weight)
    logits[first, 0] = torch.logaddexp(mixture.logits[first, 0], mixture.logits[second, 0])

    def merged(term: Term) -> Term:
        if not isinstance(term, DirectTerm):
            return Term(average(term.log_density))
        # A unit's moves and outcomes must come from one θ, or the two types would live on in them.
        theta = term.theta[rest]
        theta[first] = torch.lerp(term.theta[first], term.theta[second], weight)
        return term.at(theta)

    return Mixture(
        mixture.sample, average(mixture.log_ccp), logits, tuple(map(merged, mixture.terms))
    )
