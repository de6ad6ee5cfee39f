"""What `ddc.demand.study` returns: each household group's fits, and their tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ddc_torch.data.panel import Panel
from ddc_torch.demand.elasticity import Elasticities
from ddc_torch.demand.price_changes import PriceChange
from ddc_torch.errors import silently
from ddc_torch.models import BrandChoice
from ddc_torch.results.reports.table import criteria
from ddc_torch.results.result import Result
from ddc_torch.support.console import printable


@dataclass(repr=False)
class FitAnalysis:
    """One fit and what follows from it. A part that failed is None, and `notes` says why."""

    result: Result | None = None
    elasticities: Elasticities | None = None
    price_change: PriceChange | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"FitAnalysis({self.result!r}, {len(self.notes)} note(s))"


@dataclass(repr=False)
class HouseholdGroup:
    """A group of households, with the analysis of a fit for each number of types."""

    label: str
    model: BrandChoice
    panel: Panel
    shares: pd.DataFrame
    findings: dict[int, FitAnalysis] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """The warnings from building the group's model."""

    @printable
    def __repr__(self) -> str:
        return f"HouseholdGroup({self.label!r}, {self.panel!r}, types {list(self.findings)})"


@dataclass(eq=False, repr=False)
class DemandStudy:
    """What `ddc.demand.study` returns. Read its `results` and its `tables`."""

    groups: list[HouseholdGroup]
    add: dict[str, float]
    multiply: dict[str, float]
    errors: str | None
    benchmark: int | None
    truth: FitAnalysis | None
    dropped: pd.DataFrame | None

    @property
    def results(self) -> dict[str, dict[int, Result]]:
        """The estimates, by household group and then by number of types."""
        return {
            group.label: {m: f.result for m, f in group.findings.items() if f.result is not None}
            for group in self.groups
        }

    @property
    def policy(self) -> str:
        """The change in prices, in words."""
        changes = [f"{brand} is multiplied by {x:g}" for brand, x in self.multiply.items()]
        changes += [f"{brand} changes by {x:+g}" for brand, x in self.add.items()]
        return f"the price of {'; that of '.join(changes)}"

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the report writes as CSV, by file name."""
        processes = {g.label: g.model.price_process.to_frame() for g in self.groups}
        tables = {
            "shares": pd.concat({g.label: g.shares for g in self.groups}, names=["group"]),
            "price_process": pd.concat(processes, names=["group"]),
            "dropped": self.dropped,
            "fits": self._stacked("result", _fit),
            "parameters": self._stacked("result", lambda result: _parameters(result, self.errors)),
            "elasticities": self._stacked("elasticities", lambda elasticities: elasticities.table),
            "policy_shares": self._stacked("price_change", lambda change: change.shares),
            "compensating_variation": self._stacked(
                "price_change", lambda change: change.compensating_variation
            ),
        }
        if tables["fits"] is not None:
            tables["fits"] = tables["fits"].droplevel(-1)
        if self.truth and self.truth.elasticities and self.truth.price_change:
            money = self.truth.price_change.compensating_variation
            tables["true_elasticities"] = self.truth.elasticities.table[["estimate"]]
            tables["true_compensating_variation"] = money[["estimate"]]
        return {name: table for name, table in tables.items() if table is not None}

    def shown(self, group: HouseholdGroup) -> int | None:
        """Return the number of types that the report shows in detail, if any fit came through."""
        complete = {m: f.result for m, f in group.findings.items() if f.result and f.price_change}
        if self.benchmark in complete:
            return self.benchmark
        ranks = {m: (not fit.converged, criteria(fit)["bic"]) for m, fit in complete.items()}
        return min(ranks, key=ranks.__getitem__, default=None)

    @printable
    def __repr__(self) -> str:
        fits = self.tables.get("fits")
        return "No fit came through." if fits is None else fits.round(2).to_string()

    def _stacked(self, part: str, table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame | None:
        parts = {(g.label, m): getattr(f, part) for g in self.groups for m, f in g.findings.items()}
        present = {key: table(content) for key, content in parts.items() if content is not None}
        return pd.concat(present, names=["group", "n_types"]) if present else None


def _fit(result: Result) -> pd.DataFrame:
    row = {
        "loglik": result.loglik,
        "bic": criteria(result)["bic"],
        "converged": result.converged,
        "iterations": result.iterations,
        "seconds": result.seconds,
    }
    return pd.DataFrame([row])


def _parameters(result: Result, errors: str | None) -> pd.DataFrame:
    # The study has given the errors' warnings already, with the fit's label.
    with silently():
        frame = result.to_frame() if errors else result.to_frame(kind=None)
    frame["type"] = frame["type"].astype("string").fillna("all")
    return frame.set_index(["type", "parameter"])[["estimate", "std_error", "note"]]
