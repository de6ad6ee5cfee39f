"""Types that are empty, that have a collapsed variance, or that the data cannot tell apart."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DegenerateFitWarning
from ddc_torch.estimation.single_run import Fit
from ddc_torch.likelihood import DirectTerm, Mixture, Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm
from ddc_torch.shocks import LOGIT
from ddc_torch.support.finding import Finding

COLLAPSED_VARIANCE = "collapsed_variance"

_IDENTICAL = 1e-3
"""Types whose choice probabilities differ by less at every observation are identical."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each such type, or for each group of types that are alike."""
    if not evidence.has_likelihood:
        return
    mixture, occupied = evidence.fit.mixture, evidence.occupied_types
    sizes = evidence.type_sizes
    for m, size in enumerate(sizes):
        if m not in occupied:
            message = (
                f"Type {m + 1} is empty: it holds {size:.2g} of the {sum(sizes):.0f} units, so its "
                "parameters mean nothing. Fit fewer types."
            )
            data = {"type": m + 1, "units": size}
            yield Finding("empty_type", DegenerateFitWarning, message, data)
    for m, spike in mixture.collapsed.items():
        message = (
            f"The fit is degenerate: {f'in type {m + 1}, ' * (len(sizes) > 1)}{spike}, where the "
            "likelihood has no useful maximum. Bound or share that variance with model.constrain, "
            "or fit fewer types."
        )
        yield Finding(COLLAPSED_VARIANCE, DegenerateFitWarning, message, {"type": m + 1})
    yield from _alike(evidence.fit, occupied)


def _alike(fit: Fit, types: list[int]) -> Iterator[Finding]:
    """Report the groups of types that merge at a loss below the BIC's penalty for a type."""
    model, mixture = fit.problem.model, fit.mixture
    owners = [owner for owner, _ in model.constraints.free(model.n_types)]
    per_type = min(map(owners.count, range(model.n_types)))
    penalty = (per_type + mixture.logits.shape[1]) / 2 * math.log(fit.problem.panel.sample_size)
    groups, losses = {m: [m] for m in types}, dict.fromkeys(types, 0.0)
    current, remaining = mixture, list(range(model.n_types))
    while len(groups) > 1:
        pairs = _neighbours(current, [remaining.index(m) for m in groups])
        tried = ((pair, _merged(current, *pair)) for pair in pairs)
        (first, second), merged = max(tried, key=lambda trial: trial[1].loglik)
        loss = current.loglik - merged.loglik
        if not loss < penalty:
            break
        survivor, gone = remaining[first], remaining.pop(second)
        groups[survivor] += groups.pop(gone)
        losses[survivor] += losses.pop(gone) + loss
        current = merged

    for m, group in groups.items():
        if len(group) == 1:
            continue
        members = sorted(member + 1 for member in group)
        subject = f"Types {', '.join(map(str, members[:-1]))} and {members[-1]}"
        ccp = mixture.choices.log_density[group].exp()
        others = (term.log_density[group] for term in mixture.other_terms if not term.comes_first)
        if all(float((table - table[:1]).abs().max()) < _IDENTICAL for table in (ccp, *others)):
            message = (
                f"{subject} are identical, so only the sum of their shares is determined. Fit "
                "fewer types."
            )
            yield Finding("identical_types", DegenerateFitWarning, message, {"types": members})
        else:
            message = (
                f"{subject} cannot be told apart: merged, they lose {max(losses[m], 0):.1f} of "
                f"log-likelihood, and the BIC charges {penalty:.1f} for each type. Fit fewer types."
            )
            data = {"types": members, "loss": max(losses[m], 0.0), "penalty": penalty}
            yield Finding("similar_types", DegenerateFitWarning, message, data)


def _neighbours(mixture: Mixture, types: list[int]) -> list[tuple[int, int]]:
    """Pair each type with the one that fits its units next best."""
    fit = mixture.posterior[types] @ (mixture.log_joint - mixture.log_prior)[types].T
    nearest = fit.fill_diagonal_(-math.inf).argmax(1).tolist()
    pairs = {(min(m, types[n]), max(m, types[n])) for m, n in zip(types, nearest, strict=True)}
    return sorted(pairs)


def _merged(mixture: Mixture, first: int, second: int) -> Mixture:
    """Return the mixture with two types replaced by their average, in the place of the first."""
    shares = mixture.pi[[first, second]]
    weight = float(shares[1] / shares.sum())
    rest = [m for m in range(len(mixture.logits)) if m != second]

    def average(rows: Tensor) -> Tensor:
        averaged = rows[rest]
        averaged[first] = torch.logaddexp(
            rows[first] + math.log(max(1 - weight, 1e-300)),
            rows[second] + math.log(max(weight, 1e-300)),
        )
        return averaged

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

    # The term is given its averaged probabilities, which are conditional on any wage that is seen.
    # No choice values need give them, and an inverse can fail where a parameter has run off.
    choices = ChoiceTerm(average(mixture.choices.log_density), LOGIT, mixture.choices.counts)
    vars(choices)["log_density"] = choices.values
    terms = tuple(map(merged, mixture.other_terms))
    return replace(mixture, choices=choices, logits=logits, other_terms=terms)
