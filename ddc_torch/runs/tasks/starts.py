"""`study=starts`: many single starts in blocks, each followed to its end, and the best of them."""

import copy
import math
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from ddc_torch import api
from ddc_torch.errors import DDCError, OptionError, SizeError, SolverError, silently
from ddc_torch.results.reports.summary import plain_summary
from ddc_torch.runs.config import failures, settings
from ddc_torch.runs.folder import result_json
from ddc_torch.runs.tasks.blocks import BlockStudy, Record
from ddc_torch.runs.tasks.estimating import error_kind, estimate_quietly

_SAME, _LISTED = 0.01, 10


def run(config: DictConfig, folder: Path) -> None:
    """Run the starts. Number r is the estimate with `n_starts=1` and the seed `seed + r`."""
    device, kind = settings.plain_device(config), error_kind(config)
    study = BlockStudy(config, folder)
    model, options = study.model.to(device), settings.estimator_options(config) | {"n_starts": 1}

    def work(number: int) -> Record:
        start_options: Record = options | {"seed": config.seed + number, "progress": False}
        try:
            with silently():
                result = api.estimate(model, study.panel, **start_options)
                return result_json.estimates(result, None)
        except (OptionError, SizeError):
            raise
        except DDCError as error:
            return {"error": failures.describe(error)}

    if (records := study.records(work)) is None:
        return
    if not (ends := [record for record in records if record.get("loglik") is not None]):
        raise SolverError(f"No start gave an estimate. The first: {records[0].get('error')}")
    optima = _optima(ends)
    best, chosen = int(optima["first start"][0]), copy.deepcopy(config)
    chosen.seed, chosen.estimator.n_starts = config.seed + best, 1
    place = folder / "fits" / f"start{best}"
    result = estimate_quietly(chosen, place, model, study.panel)
    table = optima.head(_LISTED).to_string(index=False, float_format="{:,.3f}".format)
    text = f"{len(optima)} end(s) of {len(records)} starts, the best first:\n{table}\n\n"
    text += f"The best is in {place}.\n\n{plain_summary(result, kind, 0.95)}"
    study.report(text, {"best": f"fits/start{best}", "optima": optima.to_dict("records")})


def _optima(ends: list[Record]) -> pd.DataFrame:
    """Tabulate the distinct ends. The first start stands for each, so rounding does not choose."""
    rows, level = list[Record](), (True, math.inf)
    for end in sorted(ends, key=lambda end: (not end["converged"], -end["loglik"])):
        if end["converged"] != level[0] or end["loglik"] < level[1] - _SAME:
            level = end["converged"], end["loglik"]
            rows.append({"loglik": level[1], "converged": level[0], "starts": 0})
            rows[-1]["first start"] = end["number"]
        rows[-1]["starts"] += 1
        rows[-1]["first start"] = min(end["number"], rows[-1]["first start"])
    return pd.DataFrame(rows)
