"""Run a compiled parser in a process of its own, where a damaged file cannot crash the user's."""

import importlib.util
import pickle
import subprocess
import sys
from typing import Any

# It imports the parser alone, which is several times quicker than this package.
_CHILD = """
import io, pickle, pkgutil, sys
name, data, options = pickle.load(sys.stdin.buffer)
output, sys.stdout = sys.stdout.buffer, sys.stderr
try:
    outcome = pkgutil.resolve_name(name)(io.BytesIO(data), **options)
except Exception as error:
    outcome = MemoryError() if isinstance(error, MemoryError) else ValueError(str(error))
pickle.dump(outcome, output)
"""


def parse_apart(function: str, data: bytes, **options: Any) -> Any:
    """Call `function`, named as "module:name", on a file's content in a child process."""
    if importlib.util.find_spec(module := function.partition(":")[0]) is None:
        raise ModuleNotFoundError(name=module)
    message = pickle.dumps((function, data, options))
    child = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=message, capture_output=True)
    if child.returncode:
        raise ValueError(f"{module} ended with status {child.returncode}")
    if isinstance(outcome := pickle.loads(child.stdout), Exception):
        raise outcome
    return outcome
