"""A run's directory: its files, who may write them, and when a run may resume."""

from ddc_torch.support import lazy_imports

# A release had these names here, when this was one module. They need torch, so they are lazy.
lazy_imports.offer(
    __name__,
    {
        "runs.folder.files": "CHECKPOINT FORMAT_VERSION SAVED_RESULT load_checkpoint read_json "
        "save_checkpoint write_config write_json",
        "runs.folder.identity": "require_same",
    },
)
