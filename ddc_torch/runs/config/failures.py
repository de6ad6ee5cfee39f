"""How any failure becomes one message, and a sweep's failures one report."""

import traceback
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from hydra.errors import HydraException, InstantiationException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ddc_torch.errors import DDCError

ERROR_FILE = "error.txt"
_SEPARATOR = "\n\n--- Traceback ---\n"
_LISTED = 5


class JobFailed(Exception):
    """Holds a message and a sweep's directory as text, so that it travels from any worker."""


def describe(error: BaseException) -> str:
    """Say what went wrong, in the user's terms."""
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
        if isinstance(error, ImportError):
            cause = error.__cause__ or error
            return (
                f"OptionError: {str(error).splitlines()[0].rstrip(':')}: {cause}. A _target_ is "
                "module.name, with the module installed or in the working directory."
            )
    if isinstance(error, DDCError):
        return f"{type(error).__name__}: {error}"
    if isinstance(error, HydraException | OmegaConfBaseException | YAMLError):
        text = str(error).partition("Config search path:")[0].partition("    full_key:")[0].strip()
        return f"OptionError: {text or error.__cause__}\nddc-torch --help lists the settings."
    # By its name, since submitit is optional. Its own text is the job's whole log.
    if type(error).__name__ == "UncompletedJobError":
        return (
            f"JobStopped: {' '.join(str(error).splitlines()[:2])}. The cluster cancelled or killed "
            "the job, and its log is beside that file. Repeat the command with the same output= to "
            "go on from what the jobs saved."
        )
    if isinstance(error, OSError):
        return f"FileError: {error}"
    return (
        f"{type(error).__name__}: {error} ({place(error)}). "
        "Set HYDRA_FULL_ERROR=1 for the traceback."
    )


def place(error: BaseException) -> str:
    """Name the file and the line that raised an error."""
    frames = traceback.extract_tb(error.__traceback__)
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else "no line"


def record(error: Exception, folder: Path) -> None:
    """Leave the message and the traceback in a job's directory."""
    text = describe(error) + _SEPARATOR + "".join(traceback.format_exception(error))
    # A directory that cannot be written may be the very failure.
    with suppress(OSError), (folder / ERROR_FILE).open("x", encoding="utf-8") as file:
        file.write(text)


def clear(folder: Path) -> None:
    """Remove an earlier failure's file, but not one of that name that the user put there."""
    with suppress(OSError):
        if _SEPARATOR in (folder / ERROR_FILE).read_text("utf-8", "replace"):
            (folder / ERROR_FILE).unlink()


def sweep_report(folder: Path, since: float) -> str | None:
    """Return the jobs that failed after the time `since`, grouped by their message."""
    jobs = defaultdict(list)
    for file in sorted(folder.glob(f"*/{ERROR_FILE}")):
        if file.stat().st_mtime >= since:
            message = file.read_text("utf-8", "replace").partition(_SEPARATOR)[0]
            jobs[message].append(file.parent.name)
    if not jobs:
        return None
    lines = [f"{sum(map(len, jobs.values()))} job(s) of the sweep in {folder} failed."]
    for message, names in jobs.items():
        lines += [message, *(f"  in {name}" for name in names[:_LISTED])]
        lines += [f"  and {len(names) - _LISTED} more"] * (len(names) > _LISTED)
    return "\n".join(lines)
