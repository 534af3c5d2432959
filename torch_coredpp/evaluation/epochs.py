"""What a batch sampler would do in an epoch, beside what shuffling does."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from ..items.convert import as_rows
from ..items.indices import as_classes, as_indices
from ..items.items import Items, as_items, fit_kernel
from ..kernels import RBF
from ..saving import saved_by_key
from ..support.precision import full_precision, precise_device
from ..support.randomness import Estimate, fixed_sample, mean_of, seeded_generator
from ..support.types import ArrayLike, Embeddings
from .plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CPU = torch.device("cpu")
# Similarities are averaged over so many items of each of so many batches, at most.
_SAMPLE_SIZE = 128
# A smaller relative change from shuffling is called little.
_LITTLE = 0.05
_LABELS_SHOWN = 10


@saved_by_key("EpochReport")
@dataclass(frozen=True)
class EpochReport:
    """One epoch of a batch sampler, as `epoch_report` returns it. Print it to read it.

    Attributes:
        num_batches: The number of batches in the epoch.
        frequencies: How many of the items come 0 times, once, twice, and so on.
        shares: Each label's share of the epoch. It is empty if no labels were passed.
        similarity: The mean similarity, from 0 to 1, between an item and the one most like it in
            its batch. A typical pair of items has 0.37, and copies have 1.
        shuffled: The same figures for shuffled batches of the same sizes.

    Example:
        >>> found = epoch_report([[0, 1], [0, 2]], torch.randn(4, 8))
        >>> found.seen, found.most_repeats, found.shuffled.seen
        (0.75, 2, 1.0)
    """

    num_batches: int
    frequencies: tuple[int, ...]
    shares: dict[Any, float]
    similarity: Estimate
    shuffled: "EpochReport | None" = None

    @property
    def seen(self) -> float:
        """The share of the items that come at least once."""
        return 1 - self.frequencies[0] / sum(self.frequencies)

    @property
    def most_repeats(self) -> int:
        """How many times the commonest item comes."""
        return len(self.frequencies) - 1

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Show each label's share beside shuffling's, or without labels how often items come.

        Args:
            ax: The matplotlib axes to draw on. By default it makes a new figure.

        Returns:
            The axes that it drew on.

        Raises:
            ImportError: If matplotlib is not installed.

        Example:
            >>> from matplotlib.figure import Figure
            >>> found = epoch_report([[0, 1], [0, 2]], torch.randn(4, 8))
            >>> found.plot(ax=Figure().subplots()).get_xlabel()
            'Times in the epoch'
        """
        ax = ax or new_axes()
        for number, (name, epoch) in enumerate(self._columns().items()):
            heights = list(epoch.shares.values()) or epoch.frequencies
            places = [place + 0.4 * number - 0.2 for place in range(len(heights))]
            ax.bar(places, heights, 0.4, label=name)
        if self.shares:
            step = math.ceil(len(self.shares) / _LABELS_SHOWN)
            ax.set_xticks(range(0, len(self.shares), step), list(map(str, self.shares))[::step])
            ax.set(xlabel="Label", ylabel="Share of the epoch")
        else:
            ax.locator_params(axis="x", integer=True)
            ax.set(xlabel="Times in the epoch", ylabel="Items")
        ax.legend()
        return ax

    def __str__(self) -> str:
        epochs = self._columns().values()
        table = {
            "": list(self._columns()),
            "items seen": [f"{epoch.seen:.0%}" for epoch in epochs],
            "most times that an item comes": [f"{epoch.most_repeats}" for epoch in epochs],
            "similarity of nearest in batch": [f"{e.similarity.value:.3f}" for e in epochs],
        }
        # Of many labels, the commonest and the rarest in the data are shown.
        labels = sorted(self.shares, key=lambda label: -(self.shuffled or self).shares[label])
        del labels[_LABELS_SHOWN // 2 : -_LABELS_SHOWN // 2]
        for label in labels:
            table[f"share of label {label!r}"] = [f"{e.shares[label]:.1%}" for e in epochs]
        lines = [f"An epoch of {self.num_batches:,} batches, from {sum(self.frequencies):,} items"]
        for name, cells in table.items():
            lines.append(f"  {name:<31}" + "".join(f"{cell:>14}" for cell in cells))
        if len(labels) < len(self.shares):
            lines.append(f"  and {len(self.shares) - len(labels):,} more labels")
        if self.shuffled is not None:
            lines.append(self._verdict(self.shuffled))
        return "\n".join(lines)

    def _columns(self) -> dict[str, "EpochReport"]:
        if self.shuffled is None:
            return {"shuffling": self}
        return {"this sampler": self, "shuffling": self.shuffled}

    def _verdict(self, shuffled: "EpochReport") -> str:
        change = self.similarity.value - shuffled.similarity.value
        # Two short shuffled epochs differ too.
        noise = 3 * math.hypot(self.similarity.standard_error, shuffled.similarity.standard_error)
        is_alike = differs_little(self.similarity, shuffled.similarity) or abs(change) <= noise
        if not is_alike:
            way = "less" if change < 0 else "more"
            return f"The items of a batch are {way} alike than under shuffling."
        moved = sum(abs(share - shuffled.shares[label]) for label, share in self.shares.items()) / 2
        if moved > _LITTLE:
            return "The labels' shares differ from shuffling's, but batches are about as diverse."
        return "These batches differ little from shuffled ones in how alike their items are."


@full_precision
@torch.no_grad()
def epoch_report(
    sampler: Iterable[ArrayLike], embeddings: Embeddings, labels: ArrayLike | None = None
) -> EpochReport:
    """Find out what a batch sampler would do on your data, beside what shuffling does.

    It runs a copy of the sampler through its next epoch, so the sampler itself stays where it was,
    and so does torch's global generator. No item of your dataset is read. A sampler that is one
    shard of several is reported on alone, beside as many shuffled batches.

    Args:
        sampler: Any batch sampler, a list of batches of indices, or a `DataLoader`.
        embeddings: (N, ...) a row for each item. Their similarity is that of the default kernel.
        labels: The class or source of each item, to report each label's share.

    Returns:
        An `EpochReport`. Print it to read the figures and a verdict.

    Raises:
        TypeError: If the sampler cannot be copied, or yields something other than batches.
        ValueError: If it yields no item, or an index that has no embedding.

    Example:
        >>> from torch_coredpp import CoreDPP, CoreDPPBatchSampler
        >>> rows = torch.randn(200, 4)
        >>> sampler = CoreDPPBatchSampler(CoreDPP(k=8).fit(rows), mode="cover")
        >>> epoch_report(sampler, rows).seen
        1.0
    """
    rows = as_rows(embeddings)
    count = len(rows)
    classes = None if labels is None else as_classes(labels, count)
    batches = _next_epoch(sampler, embeddings, count)
    device = precise_device(rows.device)
    items = fit_kernel(as_items(rows, RBF().to(device), device), 1)

    def describe(batches: list[Tensor]) -> EpochReport:
        drawn = torch.cat(batches)
        frequencies = drawn.bincount(minlength=count).bincount().tolist()
        shares = {} if classes is None else _shares(drawn, *classes)
        similarity = nearest_in_batch(items, batches)
        return EpochReport(len(batches), tuple(frequencies), shares, similarity)

    return replace(describe(batches), shuffled=describe(_shuffled_like(batches, count)))


def nearest_in_batch(items: Items, batches: list[Tensor]) -> Estimate:
    """The mean cosine in feature space between an item and the one most like it in its batch."""
    found = []
    for number in fixed_sample(len(batches), _SAMPLE_SIZE).tolist():
        rows = items.read(batches[number])
        diagonal = [items.kernel(chunk, chunk).diagonal() for chunk in rows.split(_SAMPLE_SIZE)]
        lengths = torch.cat(diagonal).sqrt()
        some = torch.arange(0, len(rows), math.ceil(len(rows) / _SAMPLE_SIZE), device=rows.device)
        cosines = items.kernel(rows[some], rows) / lengths[some].outer(lengths)
        found.append(cosines.nan_to_num(0).abs().scatter_(1, some.unsqueeze(1), 0).amax(1))
    return mean_of(torch.cat(found))


def differs_little(similarity: Estimate, shuffled: Estimate) -> bool:
    """Whether the items of a batch are about as far apart as under shuffling."""
    return abs(similarity.value - shuffled.value) <= _LITTLE * (1 - shuffled.value)


def _next_epoch(sampler: Any, embeddings: Embeddings, count: int) -> list[Tensor]:
    """The batches that a copy of `sampler` yields."""
    if isinstance(sampler, DataLoader):
        sampler = sampler.batch_sampler
    if not isinstance(sampler, Iterable):
        raise TypeError(
            f"sampler must yield batches of indices, got {type(sampler).__name__}. For a CoreDPP, "
            "pass CoreDPPBatchSampler(dpp)."
        )
    shared = {id(data): data for data in [embeddings, *_data_behind(sampler)]}
    try:
        twin = copy.deepcopy(sampler, shared)
    except (TypeError, RuntimeError) as error:
        raise TypeError(
            f"The sampler cannot be copied ({error}). Pass list(sampler), which uses up an epoch."
        ) from error
    with torch.random.fork_rng(devices=[]):
        batches = [as_indices(batch, count, _CPU, "the sampler's batches") for batch in twin]
    if any(batch.ndim != 1 for batch in batches):
        raise TypeError(
            "sampler must yield lists of indices. For one that yields single indices, pass "
            "torch.utils.data.BatchSampler(sampler, batch_size, drop_last=False)."
        )
    batches = [batch for batch in batches if len(batch)]
    if not batches:
        raise ValueError("The sampler yields no item. Pass one with at least one batch.")
    return batches


def _data_behind(sampler: Any) -> list[Any]:
    """The datasets and modules that a sampler and those within it hold, which a copy may share."""
    found = []
    for name, value in getattr(sampler, "__dict__", {}).items():
        if name in ("data_source", "dataset") or isinstance(value, Dataset | nn.Module):
            found.append(value)
        elif isinstance(value, Sampler) and value is not sampler:
            found += _data_behind(value)
    return found


def _shuffled_like(batches: list[Tensor], count: int) -> list[Tensor]:
    """Batches of the same sizes, from as many shuffles of the `count` items as they take."""
    sizes = [len(batch) for batch in batches]
    generator = seeded_generator("shuffling")
    passes = math.ceil(sum(sizes) / count)
    orders = [torch.randperm(count, generator=generator, device=_CPU) for _ in range(passes)]
    return list(torch.cat(orders)[: sum(sizes)].split(sizes))


def _shares(drawn: Tensor, classes: Tensor, names: list[Any]) -> dict[Any, float]:
    counts = (classes[drawn] + 1).bincount(minlength=len(names) + 1)
    unlabelled, *labelled = (counts.double() / len(drawn)).tolist()
    shares = dict(zip(names, labelled, strict=True))
    if (classes < 0).any():
        shares[-100] = unlabelled
    return shares
