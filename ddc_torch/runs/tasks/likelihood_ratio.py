"""`study=likelihood_ratio`: two estimates, and the draws of the test between them in blocks."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from ddc_torch.errors import OptionError
from ddc_torch.inference.resampling.likelihood_ratio import null_draws, ratio_test_from
from ddc_torch.inference.resampling.replicates import check_counts
from ddc_torch.parts.argument_checks import type_count
from ddc_torch.results.reports.table import counted
from ddc_torch.runs.tasks.blocks import BlockStudy, Record
from ddc_torch.runs.tasks.estimating import estimate_quietly


def run(config: DictConfig, folder: Path) -> None:
    """Add the draws that `folder` lacks. With all of them, report."""
    check_counts(config.study.replications)
    study, asked = BlockStudy(config, folder), config.study.fewer_types
    model, panel, most = study.model, study.panel, study.model.n_types
    count = most - 1 if asked is None else type_count(asked, "study.fewer_types", OptionError)
    if not 0 < count < most:
        raise OptionError(
            f"The test sets the model's {counted(most, 'type')} against fewer, not against "
            f"{count}. Raise model.n_types, or lower study.fewer_types."
        )
    more = estimate_quietly(config, folder, model, panel)
    smaller = model.unconstrained().with_parameters(n_types=count)
    smaller.constraints = model.constraints.of_first_types(count)
    unlabelled = replace(panel, true_types=None)
    fewer = estimate_quietly(config, folder / "fits" / f"types{count}", smaller, unlabelled)
    statistic, draws = null_draws(fewer, more, config.seed, config.estimator.n_starts)
    draw = draws.one_by_one()

    def work(number: int) -> Record:
        outcome = draw(number)
        return {"error" if isinstance(outcome, str) else "statistic": outcome}

    if (records := study.records(work, fewer.theta.flatten().tolist())) is not None:
        test = ratio_test_from(statistic, [r.get("error") or r["statistic"] for r in records])
        text = (
            f"{counted(count, 'type')} against {most}: the likelihood ratio is "
            f"{test.statistic:,.3f}, and its p-value {test.p_value:.4f}, from "
            f"{len(test.draws):,} draws ({sum(test.failures.values()):,} more failed)."
        )
        study.report(text, vars(test) | {"draws": test.draws.tolist()})
