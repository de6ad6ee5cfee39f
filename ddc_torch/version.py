"""The package's version, and what a result records of the software that made it."""

__version__ = "0.3.0"


def versions() -> dict[str, str]:
    """Of this package and of torch."""
    import torch

    return {"ddc_torch": __version__, "torch": str(torch.__version__)}
