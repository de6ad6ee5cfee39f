"""A counterfactual's figures with a result's standard errors, and the cautions that they need."""

import math
import warnings

import torch

from ddc_torch.counterfactuals.effects import Effects, bootstrap_errors, delta_errors, effects
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.money import Money
from ddc_torch.errors import DDCError, DDCWarning, DegenerateFitWarning, SizeError, filtering, warn
from ddc_torch.inference.resampling.bootstrap import Bootstrap
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.support.memory_limits import within_memory


@within_memory("The counterfactual")
@torch.inference_mode(False)
@torch.no_grad()
def effects_with_errors(
    experiment: Experiment,
    money: Money | None,
    result: EstimateWithErrors | None,
    kind: ErrorKind | None,
) -> tuple[Effects, Effects]:
    """Return the effects and their standard errors, which are NaN where they cannot be had."""
    money = money or Money(1.0, (), experiment.theta)
    values = effects(experiment, money)
    errors = Effects(*(part * math.nan for part in vars(values).values()))
    if result is not None and kind is not None:
        try:
            with filtering, warnings.catch_warnings():
                if not _rests_on_held(experiment, money, result):
                    warnings.simplefilter("ignore", DegenerateFitWarning)
                covariance = result.covariance(kind)
            if isinstance(kind, Bootstrap):
                errors = bootstrap_errors(experiment, money, kind)
            else:
                # A loaded result has its covariance without them.
                known = getattr(vars(result).get("_information"), "equilibrium_slopes", None)
                errors = delta_errors(experiment, money, result._layout, covariance, known)
        except SizeError:
            raise
        except DDCError as error:
            warn(f"The counterfactual has no standard errors. {error}", DDCWarning)
    _check_money(values, errors)
    return values, errors


def _rests_on_held(experiment: Experiment, money: Money, result: EstimateWithErrors) -> bool:
    """Return whether a figure moves with a parameter that has no error, as at a bound."""
    model, held = result._model, [row for row in result._layout.free if row.note]
    of_outcomes = {*model.names} - {model.names[k] for k in model.choice_columns}
    if not held or any(row.role != "theta" or row.name not in of_outcomes for row in held):
        return True
    selected = torch.zeros_like(experiment.theta, dtype=torch.bool)
    selected[:, [model.names.index(row.name) for row in held]] = True
    return bool(money.slopes[selected].any() or experiment.slopes(selected, None)[selected].any())


def _check_money(values: Effects, errors: Effects) -> None:
    """Warn where the marginal utility of money is not clearly positive."""
    pairs = zip(values.money.tolist(), errors.money.tolist(), strict=True)
    for m, (utility, error) in enumerate(pairs):
        subject = f"The utility of money is {utility:.3g}"
        subject += f" for type {m + 1}" * (len(values.money) > 1)
        if not utility > 0:
            values.welfare[[m, -1]] = errors.welfare[[m, -1]] = math.nan
            warn(
                f"{subject}, which is not positive, so welfare has no figure in money. For the "
                'coefficient of a price write money="-price", or leave money out.',
                DegenerateFitWarning,
            )
        elif utility < 2 * error:
            warn(
                f"{subject}, with a standard error of {error:.3g}. It may be zero, so welfare in "
                "money has no reliable interval. Leave money out, for welfare in utility.",
                DegenerateFitWarning,
            )
