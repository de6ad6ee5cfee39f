"""Whether `torch.compile` pays on the benchmark's jobs. Run it on an idle machine.

    python experiments/compilation.py [--only REGEX]

The functions that hold the solvers' elementwise passes are compiled, and plain and compiled
estimates take turns. The first compiled call includes the compilation, with an empty cache.
"""

import argparse
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest import mock

import timing
import torch
from benchmark_jobs import designs

import ddc_torch as ddc
from ddc_torch.process.layout import remove_level_, weigh
from ddc_torch.shocks import Logit


def with_replacements(work: Callable[[], object], replacements: dict[Callable, Callable]) -> None:
    """Do the work with these functions replaced in every module that imported them."""
    modules = [module for name, module in sys.modules.items() if name.startswith("ddc_torch.")]
    with ExitStack() as stack:
        for module in [*modules, Logit]:
            for plain, compiled in replacements.items():
                if vars(module).get(plain.__name__) is plain:
                    stack.enter_context(mock.patch.object(module, plain.__name__, compiled))
        work()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="NFD 0.95$|game very$|cola 5", help="for the design")
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    print("| Design | Plain | First compiled call | Later compiled calls |\n|---|--:|--:|--:|")
    for design in (design for design in designs() if re.search(only, design.name)):
        model, panel = design.data()
        plain = partial(ddc.estimate, model, panel, progress=False, **design.cases[0].options)
        torch.compiler.reset()
        replacements = {
            f: torch.compile(f, dynamic=False) for f in (weigh, remove_level_, Logit.surplus)
        }
        compiled = partial(with_replacements, plain, replacements)
        first = timing.seconds(compiled)
        turns: list[tuple[float, float]] = []
        while len(turns) < 2 or (len(turns) < 7 and sum(map(sum, turns)) < 30):
            turns.append((timing.seconds(plain), timing.seconds(compiled)))
        before, after = map(min, zip(*turns, strict=True))
        print(f"| {design.name} | {before:.2f} | {first:.0f} | {after:.2f} |", flush=True)


if __name__ == "__main__":
    # A function is compiled anew for each shape and dtype, more often than torch allows by default.
    limit = torch._dynamo.config.patch(recompile_limit=64)
    with tempfile.TemporaryDirectory() as cache, limit:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        main()
