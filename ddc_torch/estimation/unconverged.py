"""The remedy for a run that did not converge, from the way in which it stopped."""

import math

from ddc_torch.equations import EPL
from ddc_torch.estimation.method.updates import Plain
from ddc_torch.estimation.run import MEASURES, Fit
from ddc_torch.estimation.stalls import on_an_edge, without_derivative

_WINDOW = 10
_ROUNDING = 1e-11


def remedy(fit: Fit) -> str:
    """Only options that the run did not use, and that bear on this model, are named."""
    model, method, sample = fit.problem.model, fit.method, fit.problem.sample
    if fault := without_derivative(model, sample, fit.state.theta):
        return fault
    if edge := on_an_edge(model, sample, fit.state.theta):
        return edge
    distances = [max(row[measure] for measure in MEASURES) for row in fit.history]
    if max(method.tol, min(distances)) < _ROUNDING:
        return "Rounding leaves more than that, so give a larger tol."
    recent = distances[-_WINDOW:]
    at_limit = len(distances) >= method.max_iter and math.isfinite(recent[-1])
    if at_limit and (len(recent) < _WINDOW or recent[-1] < 0.9 * min(recent[: _WINDOW // 2])):
        return "It was still on its way, so raise max_iter."
    options = []
    if model.n_players > 1:
        options += ['equation="epl"'] * (not isinstance(method.equation, EPL))
        options += ['update="spectral"'] * (type(method.update) is Plain)
    if not method.solves_exactly(model):
        options.append("q=math.inf")
    options += ['m_step="full"'] * (method.m_step == "em")
    options += ["fewer types"] * (model.n_types > 1)
    options += ["a higher max_iter"] * at_limit
    options.append("other first values" if model.n_types == 1 else "another seed")
    state = "Its steps have stopped shrinking" if math.isfinite(recent[-1]) else "It broke down"
    return f"{state}. Try {', or '.join(options)}."
