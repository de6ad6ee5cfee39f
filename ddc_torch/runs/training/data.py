"""A panel as minibatches of units, of which each process takes its share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real

import lightning
import numpy as np

from ddc_torch.data.frequencies import recounted
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.parts.argument_checks import positive_integer, seeded


class PanelDataModule(lightning.LightningDataModule):
    """Every batch is a `Panel` of whole units.

    Args:
        panel: The data.
        batch_size: The most units in a minibatch, over all processes together. By default, all.
        validation: The share of the units to hold out, or a panel of other units. Where the
            panel has clusters it is a share of those, and each is held out whole.
        seed: Of the split and of each epoch's order. Neither depends on the number of processes.
    """

    def __init__(
        self,
        panel: Panel,
        batch_size: int | None = None,
        validation: float | Panel = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(panel, Panel):
            raise OptionError(
                f"Expected a Panel, not {type(panel).__name__}. See Panel.from_frame."
            )
        self.panel = panel
        self.train_panel, self.val_panel = _split(panel, validation, seeded(seed))
        self.batch_size = panel.n_units if batch_size is None else batch_size
        self.seed, self.first_epoch = seed, 0
        """`first_epoch` is the number of epochs that an earlier `Trainer` took."""
        positive_integer(self.batch_size, "batch_size", OptionError)

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.val_panel is None and self.trainer is not None:
            self.trainer.limit_val_batches = 0

    def train_dataloader(self) -> "Minibatches":
        return self._minibatches(self.train_panel, self._shuffled)

    def val_dataloader(self) -> "Minibatches":
        if self.val_panel is None:
            raise OptionError("No units are held out. Give validation=0.2, or a panel.")
        return self._minibatches(self.val_panel, np.arange)

    def test_dataloader(self) -> "Minibatches":
        """Return minibatches of the whole panel, held-out units included."""
        return self._minibatches(self.panel, np.arange)

    def _shuffled(self, n_units: int) -> np.ndarray:
        """Order the units by the epoch's number alone, so that a resumed run sees the same."""
        epoch = self.first_epoch + (0 if self.trainer is None else self.trainer.current_epoch)
        return np.random.default_rng([self.seed, epoch]).permutation(n_units)

    def _minibatches(self, panel: Panel, order: Callable[[int], np.ndarray]) -> "Minibatches":
        trainer = self.trainer
        rank, processes = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        if panel.n_units < processes:
            raise OptionError(
                f"{processes} processes cannot share {panel.n_units} unit(s). Use fewer devices."
            )
        # Every process needs a unit of every minibatch.
        count = min(math.ceil(panel.n_units / self.batch_size), panel.n_units // processes)
        return Minibatches(panel, count, order, slice(rank, None, processes))


@dataclass
class Minibatches:
    """One epoch's minibatches, as equal in size as can be, so that no small one is left over."""

    panel: Panel
    count: int
    order: Callable[[int], np.ndarray]
    share: slice

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Panel]:
        for units in np.array_split(self.order(self.panel.n_units), self.count):
            yield self.panel.select(units[self.share])


def _split(
    panel: Panel, validation: float | Panel, rng: np.random.Generator
) -> tuple[Panel, Panel | None]:
    if isinstance(validation, Panel):
        return panel, validation
    if not isinstance(validation, Real | float) or not 0 <= float(validation) < 1:
        raise OptionError(
            f"validation is {validation!r}. Give the share of units to hold out, such as 0.2."
        )
    if not validation:
        return panel, None
    size, noun = panel.n_clusters, "unit" if panel.cluster is None else "cluster"
    if not 0 < (count := round(float(validation) * size)) < size:
        raise OptionError(
            f"validation={validation} of {size} {noun}(s) leaves one side of the split "
            "empty. Change the share, or give 0."
        )
    if panel.cluster is None and panel.frequency is not None:
        counts = panel.frequency.numpy()
        held_counts = rng.spawn(1)[0].multivariate_hypergeometric(counts, count)
        return recounted(panel, counts - held_counts), recounted(panel, held_counts)
    held_out = rng.spawn(1)[0].permutation(size) < count
    held_out = held_out if panel.cluster is None else held_out[panel.cluster.numpy()]
    return panel.select(~held_out), panel.select(held_out)
