"""`ddc.demand.study`, the paper's whole analysis: each household group, with one type and more."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.api import estimate
from ddc_torch.data.panel import Panel
from ddc_torch.data.purchases import Purchases
from ddc_torch.data.purchases.trips import brand_shares
from ddc_torch.demand.building import build
from ddc_torch.demand.elasticity import elasticities
from ddc_torch.demand.price_changes import price_change, price_terms
from ddc_torch.demand.study_results import DemandStudy, FitAnalysis, HouseholdGroup
from ddc_torch.demand.uncertainty import brand_model, check_errors
from ddc_torch.errors import (
    DDCWarning,
    IdentificationError,
    OptionError,
    PanelError,
    SolverError,
    warn,
)
from ddc_torch.estimation.estimated import require_estimate
from ddc_torch.likelihood.observed.mismatches import renumbered
from ddc_torch.likelihood.terms.first_state import INITIAL_STATES
from ddc_torch.models import BrandChoice, Model
from ddc_torch.parts.argument_checks import find_name, type_count
from ddc_torch.results.result import Result
from ddc_torch.support.misuse import accepts, checked_call, refuse_arrays
from ddc_torch.support.spellings import also_spelled

EVERYONE = "All households"


@also_spelled(kind="errors")
@checked_call
def study(
    data: Purchases | Panel,
    directory: str | os.PathLike[str],
    *,
    types: int | Sequence[int] = 3,
    by: str | None = None,
    cuts: Sequence[float] | None = None,
    add: Mapping[str, float] | None = None,
    multiply: Mapping[str, float] | None = None,
    benchmark: int | None = None,
    design: BrandChoice | None = None,
    kind: str | None = "delta",
    n_draws: int = 100,
    seed: int = 0,
    estimator: Callable[..., Result] = estimate,
    initial_state: str | None = None,
    **options: Any,
) -> DemandStudy:
    """Estimate, compute elasticities and a policy's effects, and write `directory`/report.md.

    Args:
        data: Purchases, or a panel that was simulated from `design`.
        directory: Where the report goes, with its figures and CSV tables.
        types: K for 1 to K types, or a list of numbers of types.
        by, cuts: Estimate each household group apart; see `Purchases.split`.
        add, multiply: The policy, as for `price_change`. By default the price of the brand that
            is bought most rises by 10%.
        benchmark: The number of types that is shown in detail. By default, that of lowest BIC.
        design: The true model. The report compares the estimates with it.
        kind, n_draws: As for `elasticities`.
        seed: For the starts and the draws.
        estimator: Called like `ddc.estimate`, as in `functools.partial(ddc.estimate, tol=1e-4)`.
        initial_state: As for `estimate`. By default "conditional", or "stationary" with `design`.

    Further arguments, such as `beta`, go to `build`.
    """
    # On demand, as matplotlib is slow to import.
    from ddc_torch.demand.study_report import prepare_directory, write_report

    refuse_arrays(add=add, multiply=multiply, benchmark=benchmark, initial_state=initial_state)
    if not isinstance(directory, str | os.PathLike):
        raise OptionError(f"directory is {directory!r:.60}. Give the path of the report's folder.")
    counts = type_counts(types)
    if benchmark is not None and benchmark not in counts:
        raise OptionError(f"benchmark is {benchmark!r}. Choose from the types studied, {counts}.")
    check_errors(kind, n_draws, seed)
    find_name(initial_state or "conditional", INITIAL_STATES, "initial_state", OptionError)
    groups, shares = _groups(data, design, by, cuts, options)
    if not add and not multiply:
        multiply = {str(shares["trips"].idxmax()): 1.1}
    price_terms(brand_model(groups[0].model), add, multiply)
    policy: dict[str, Any] = {"add": add, "multiply": multiply}
    inference: dict[str, Any] = {"kind": kind, "n_draws": n_draws, "seed": seed}
    folder = prepare_directory(Path(directory))
    callable_as_estimate = accepts(estimator, None, None, initial_state="conditional", seed=0)
    if isinstance(estimator, Model) or not callable_as_estimate:
        raise OptionError(
            f"estimator is {estimator!r:.60}. Give a function that is called like ddc.estimate, "
            "such as functools.partial(ddc.estimate, tol=1e-4)."
        )

    first = initial_state or ("conditional" if design is None else "stationary")
    for group in groups:
        for count in counts:
            model = group.model.with_parameters(n_types=count)
            analysis = group.findings[count] = FitAnalysis()
            with _noting(analysis.notes, f"{group.label}, M = {count}"):
                analysis.result = estimator(model, group.panel, initial_state=first, seed=seed)
                require_estimate(analysis.result)
                analysis.notes += analysis.result.warnings
                _analyse(analysis, analysis.result, policy, inference)
    truth = None
    if design is not None:
        truth = FitAnalysis(None, elasticities(design), price_change(design, **policy))
    dropped = data.dropped.to_frame() if isinstance(data, Purchases) else None
    amounts, factors = dict(add or {}), dict(multiply or {})
    outcome = DemandStudy(groups, amounts, factors, kind, benchmark, truth, dropped)
    write_report(outcome, folder)
    return outcome


def _analyse(
    analysis: FitAnalysis, result: Result, policy: dict[str, Any], inference: dict[str, Any]
) -> None:
    if inference["kind"] is not None:
        try:
            result.covariance()
        except (IdentificationError, SolverError) as error:
            warn(f"No standard errors: {error}", DDCWarning)
            inference = {"kind": None}
    analysis.elasticities = elasticities(result, **inference)
    analysis.price_change = price_change(result, **policy, **inference)


@contextmanager
def _noting(notes: list[str], place: str) -> Iterator[None]:
    """Keep a fit's warnings and numerical failures for the report, and go on to the next."""
    raised: list[tuple[str, type[Warning]]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DDCWarning)
        try:
            yield
        except (IdentificationError, SolverError) as error:
            raised.append((f"Left out: {error}", DDCWarning))
    raised = [(str(warning.message), warning.category) for warning in caught] + raised
    for message, category in dict.fromkeys(raised):
        if issubclass(category, DDCWarning) and message not in notes:
            notes.append(message)
        warn(f"{place}: {message}", category)


def type_counts(types: int | Sequence[int]) -> list[int]:
    """Return the numbers of types that the argument `types` stands for."""
    listed: Any = types
    if not isinstance(types, Sequence | np.ndarray) or not len(types):
        listed = range(1, type_count(types, "types", OptionError) + 1)
    return sorted({type_count(count, "Each entry of types", OptionError) for count in listed})


def _groups(
    data: Purchases | Panel,
    design: BrandChoice | None,
    by: str | None,
    cuts: Sequence[float] | None,
    options: dict[str, Any],
) -> tuple[list[HouseholdGroup], pd.DataFrame]:
    """Return the household groups, and the brands' shares among all households together."""
    if isinstance(data, Panel) and design is not None:
        if by is not None or cuts is not None or options:
            raise OptionError(
                "A simulated panel has no groups, and its model is the design. Leave out "
                f"{', '.join(options) or 'by and cuts'}."
            )
        shares = _simulated_shares(brand_model(design), data)
        return [HouseholdGroup(EVERYONE, design, data, shares)], shares
    if not isinstance(data, Purchases) or design is not None:
        raise OptionError("Give either Purchases, or a simulated Panel with its design=.")
    if cuts is not None and by is None:
        raise OptionError("cuts needs by=, the household column to cut.")
    if "n_types" in options:
        raise OptionError("A study takes types=K for 1 to K types, or a list, and not n_types.")
    parts = {EVERYONE: data} if by is None else data.split(by, cuts)
    return [_built(label, part, options) for label, part in parts.items()], data.shares()


def _built(label: str, purchases: Purchases, options: dict[str, Any]) -> HouseholdGroup:
    """Build a group's model. A small group's prices may be too few, so its label is given."""
    notes: list[str] = []
    with _noting(notes, label):
        try:
            model, panel = build(purchases, **options)
        except PanelError as error:
            raise PanelError(f"{label}: {error}") from None
    return HouseholdGroup(label, model, panel, purchases.shares(), notes=notes)


def _simulated_shares(model: BrandChoice, panel: Panel) -> pd.DataFrame:
    """Return the table of `Purchases.shares` for a simulated panel, where every trip has a lag."""
    panel = renumbered(panel, model)
    if panel.grid != model.space.signature:
        raise OptionError("The panel was not simulated from this design. Use ddc.simulate(design).")
    choice, points = panel.action[:, 0].numpy(), model.space.shape[1]
    repeats = choice == panel.state.numpy() // points
    prices = model.grid_prices().cpu()[:, panel.state % points].T.numpy()
    for j, name in enumerate(model.price_process.names):
        if name in model.space.points:
            prices[:, j] = panel.exact[name].numpy()
    weight = None if panel.full_weight is None else panel.full_weight[panel.unit].numpy()
    return brand_shares(model.actions, choice, np.ones_like(repeats), repeats, prices, weight)
