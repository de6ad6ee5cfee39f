"""A run's directory: its files, who may write them, and when a run may resume."""

from typing import TYPE_CHECKING

from ddc_torch.support import lazy_imports

if TYPE_CHECKING:
    from ddc_torch.runs.folder.files import (
        CHECKPOINT,
        FORMAT_VERSION,
        SAVED_RESULT,
        load_checkpoint,
        read_json,
        save_checkpoint,
        write_config,
        write_json,
    )
    from ddc_torch.runs.folder.identity import require_same

__all__ = [
    "CHECKPOINT",
    "FORMAT_VERSION",
    "SAVED_RESULT",
    "load_checkpoint",
    "read_json",
    "require_same",
    "save_checkpoint",
    "write_config",
    "write_json",
]

lazy_imports.offer(
    __name__,
    {"runs.folder.files": " ".join(__all__), "runs.folder.identity": "require_same"},
)
