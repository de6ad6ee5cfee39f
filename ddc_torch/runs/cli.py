"""The entry point: Hydra composes the config, and the task that it names runs.

torch is imported only once there is work to do, so that help and a misspelt key answer at once.
"""

import os
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stderr
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO
from unittest import mock

import hydra
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from omegaconf import DictConfig

from ddc_torch.errors import ConvergenceWarning, OptionError
from ddc_torch.runs import signals
from ddc_torch.runs.config import failures, keys, overrides
from ddc_torch.runs.folder import ownership
from ddc_torch.support.console import spell_out_streams
from ddc_torch.version import __version__

INTERRUPTED = 130
_begun: list[Path] = []
"""The directory of the run, or of the whole sweep, once the command has settled it."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default with the process's arguments. Returns the exit status."""
    keys.register_resolvers()
    _begun.clear()
    command = hydra.main(str(keys.CONF), "config", version_base="1.3")(run_job)
    typed = sys.argv[1:] if arguments is None else list(arguments)
    if "--version" in typed:
        print(f"ddc-torch {__version__} (torch {version('torch')}, Hydra {hydra.__version__})")
        return 0
    spell_out_streams()
    argv = ["ddc-torch", *overrides.quoted(typed)]
    # File systems round modification times down.
    traceback_wanted, started = os.environ.get("HYDRA_FULL_ERROR") == "1", time.time() - 0.05
    try:
        _spare_sweep_file(typed)
        # Hydra reads only sys.argv, and prints errors itself unless told to raise them.
        with (
            mock.patch.object(sys, "argv", argv),
            _noting_sweep_folder(),
            mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
            _quick_listing() if {"--help", "-h"} & set(typed) else nullcontext(),
            redirect_stderr(_WithoutPreamble(sys.stderr)),  # type: ignore[type-var]
        ):
            command()
    except KeyboardInterrupt:
        resume = f" To resume, repeat the command with output={_begun[-1]}" if _begun else ""
        print(f"Interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if traceback_wanted:
            raise
        if isinstance(error, failures.JobFailed):
            message = failures.sweep_report(Path(error.args[1]), started) or error.args[0]
        else:
            message = failures.describe(error)
        print(message, file=sys.stderr)
        return 1
    return 0


def run_job(config: DictConfig) -> None:
    """Carry out one run, or one job of a sweep."""
    runtime, sweep = HydraConfig.get().runtime, keys.sweep_folder()
    folder = Path(runtime.output_dir)
    _begun.append(sweep or folder)
    if runtime.cwd not in sys.path:
        # Last, so that a user's file never hides an installed package.
        sys.path.append(runtime.cwd)
    spell_out_streams()
    # Hydra has just made the directory, unless it is one of the user's.
    is_new = time.time() - folder.stat().st_mtime < 1
    try:
        with signals.handled(), ownership.held(folder), warnings.catch_warnings():
            failures.clear(folder)
            keys.plain(config)
            warnings.showwarning = _show_warning
            # The run's last line says so.
            warnings.simplefilter("ignore", ConvergenceWarning)
            keys.check_keys(config)
            _run_task(config, folder)
    except Exception as error:
        if sweep is None:
            if is_new and not any(folder.iterdir()):
                folder.rmdir()
            raise
        if not isinstance(error, ownership.FolderInUse):
            failures.record(error, folder)
        raise failures.JobFailed(failures.describe(error), str(sweep)) from error


def _run_task(config: DictConfig, folder: Path) -> None:
    import torch

    from ddc_torch.support import workspace

    threads = torch.get_num_threads()
    torch.set_num_threads(thread_share(config.threads, HydraConfig.get().launcher))
    try:
        with torch.random.fork_rng([]), workspace.job():
            hydra.utils.instantiate({"_target_": config.task}, _partial_=True)(config, folder)
    finally:
        torch.set_num_threads(threads)


def thread_share(wanted: int | None, launcher: Any) -> int:
    """Decide the threads of one job. More threads than cores are several times slower than one."""
    import joblib
    import torch

    from ddc_torch.parts.argument_checks import positive_integer

    if wanted is not None:
        return positive_integer(wanted, "threads", OptionError)
    share = torch.get_num_threads()
    if keys.sweep_folder() is not None and "n_jobs" in launcher:
        share = min(share, joblib.cpu_count() // joblib.effective_n_jobs(launcher.n_jobs))
    elif keys.sweep_folder() is not None and "cpus_per_task" in launcher:
        share = launcher.cpus_per_task or 1
    return max(1, share)


def _noting_sweep_folder() -> AbstractContextManager[Any]:
    """Note a sweep's folder as it starts, since its jobs may all run in other processes."""
    announce = Callbacks.on_multirun_start

    def note(callbacks: Callbacks, config: DictConfig, **others: Any) -> None:
        _begun.append(Path(config.hydra.sweep.dir))
        announce(callbacks, config, **others)

    return mock.patch.object(Callbacks, "on_multirun_start", note)


def _quick_listing() -> AbstractContextManager[Any]:
    """List a group's choices directly. For each group Hydra would copy all its configs."""

    def options(
        loader: ConfigLoaderImpl, group_name: str, results_filter: Any = ObjectType.CONFIG
    ) -> list[str]:
        return loader.repository.get_group_options(group_name, results_filter)

    return mock.patch.object(ConfigLoaderImpl, "get_group_options", options)


def _spare_sweep_file(arguments: Sequence[str]) -> None:
    """Refuse a foreign multirun.yaml, which Hydra would replace before any job could look."""
    for key, _, value in (argument.partition("=") for argument in arguments):
        file = Path(os.path.expanduser(value.strip("'\"")), "multirun.yaml")
        used = key == "output" and overrides.is_sweep(arguments) and os.path.isfile(file)
        if used and file.read_bytes()[:6] not in (b"hydra:", b""):
            raise ownership.foreign(file)


class _WithoutPreamble:
    """A stream that drops the line which Hydra puts before a job's error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("Error executing job") else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(f"{category.__name__}: {message}", file=sys.stderr)
