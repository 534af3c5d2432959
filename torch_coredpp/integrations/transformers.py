"""Diverse batches for Hugging Face's `Trainer`. Needs the `transformers` extra."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from ..coreset.shares import ClassShares
from ..sampler import CoreDPPBatchSampler, diverse_loader
from ..support.types import SamplerMode

try:
    import transformers
    from transformers.trainer_utils import seed_worker
except ImportError as error:
    raise ImportError(
        "DiverseTrainer needs transformers and accelerate. Run: pip install transformers accelerate"
    ) from error

__all__ = ["DiverseTrainer"]


class DiverseTrainer(transformers.Trainer):
    """A Hugging Face `Trainer` whose training batches are spread over the data.

    Use it in place of `transformers.Trainer`, on a training set that has a column of embeddings.
    When training begins, it fits a `CoreDPP` to that column and draws each batch from it, so that
    similar items seldom share a batch. Items in rare regions of the data come more often, so an
    epoch repeats some items and misses others.

    Nothing else changes. Evaluation, the choice of columns, `auto_find_batch_size`, grouping by
    length, `dataloader_drop_last`, several processes and resuming all work in the usual way. Any
    other `train_sampling_strategy` is an order of its own, so it is ignored, with a warning.

    Args:
        *args: The positional arguments of `transformers.Trainer`, beginning with the model.
        embedding_column: The column of the training set that holds each item's embedding. The model
            gets this column only if its `forward` has an argument of that name.
        mode: With `"cover"`, every item comes once in an epoch, and each batch is a miniature of
            the data. With `"dpp"`, each batch is a draw, and is always full.
        replacement: Whether the draws of `"dpp"` are independent. With False, similar items take
            turns, so that an epoch misses far fewer.
        label_column: The column that holds each item's class or source. Each class then gets an
            equal share of the draws.
        shares: A positive number for each value of that column, in place of equal shares.
        **kwargs: The keyword arguments of `transformers.Trainer`, such as `train_dataset`.

    Example:
        >>> import tempfile
        >>> items = [{"input": row, "embedding": row} for row in torch.randn(40, 8)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     args = transformers.TrainingArguments(folder, use_cpu=True, report_to="none")
        ...     trainer = DiverseTrainer(torch.nn.Linear(8, 2), args, train_dataset=items)
        ...     len(trainer.get_train_dataloader())
        5
    """

    def __init__(
        self,
        *args: Any,
        embedding_column: str = "embedding",
        mode: SamplerMode = "dpp",
        replacement: bool = True,
        label_column: str | None = None,
        shares: ClassShares | None = None,
        **kwargs: Any,
    ) -> None:
        if shares is not None and label_column is None:
            raise ValueError("shares are given for each label, so pass label_column= too.")
        if mode == "cover" and label_column is not None:
            raise ValueError(
                "mode='cover' yields every item once, so it cannot change the classes' shares. "
                "Leave label_column and shares out, or use mode='dpp'."
            )
        super().__init__(*args, **kwargs)
        self.embedding_column = embedding_column
        self._mode = mode
        self._replacement = replacement
        self._label_column = label_column
        self._shares = shares
        self._epoch_setter = _EpochSetter()
        self.add_callback(self._epoch_setter)

    def get_train_dataloader(self) -> DataLoader[Any]:
        """Fit a `CoreDPP` to the embeddings, and make the loader of its batches.

        `train` calls this by itself.

        Returns:
            A `DataLoader` that Accelerate has prepared.

        Raises:
            TypeError: If the training set is a stream.
            ValueError: If there is no training set, or it lacks a column that was named.
        """
        dataset: Any = self.train_dataset
        self._check_dataset(dataset)
        args = self.args
        sampler = self._fitted_sampler(dataset)
        self._epoch_setter.sampler = sampler
        with self._embeddings_kept_from_the_model():
            collate = self.data_collator
        if _is_table(dataset):
            dataset = self._remove_unused_columns(dataset, description="Training")
        else:
            collate = self._get_collator_with_removed_columns(collate, description="Training")
        options: dict[str, Any] = {}
        # An older torch lacks this argument.
        if not getattr(args, "dataloader_in_order", True):
            options["in_order"] = False
        loader = DataLoader(
            dataset,
            batch_sampler=sampler,
            collate_fn=collate,
            num_workers=args.dataloader_num_workers,
            pin_memory=args.dataloader_pin_memory,
            persistent_workers=args.dataloader_persistent_workers,
            prefetch_factor=args.dataloader_prefetch_factor,
            multiprocessing_context=getattr(args, "dataloader_multiprocessing_context", None),
            worker_init_fn=functools.partial(
                seed_worker, num_workers=args.dataloader_num_workers, rank=args.process_index
            ),
            **options,
        )
        return self.accelerator.prepare(loader)

    def get_eval_dataloader(self, eval_dataset: Any = None) -> DataLoader[Any]:
        """Make `Trainer`'s own loader for evaluation, less embeddings that the model does not take.

        Args:
            eval_dataset: A dataset or its name, in place of the trainer's own.

        Returns:
            A `DataLoader` that Accelerate has prepared.
        """
        with self._embeddings_kept_from_the_model():
            return super().get_eval_dataloader(eval_dataset)

    def get_test_dataloader(self, test_dataset: Any) -> DataLoader[Any]:
        """Make `Trainer`'s own loader for `predict`, less embeddings that the model does not take.

        Args:
            test_dataset: The items to predict on.

        Returns:
            A `DataLoader` that Accelerate has prepared.
        """
        with self._embeddings_kept_from_the_model():
            return super().get_test_dataloader(test_dataset)

    def _fitted_sampler(self, dataset: Any) -> CoreDPPBatchSampler:
        args = self.args
        seed = args.seed if args.data_seed is None else args.data_seed
        lengths = self._lengths(dataset)
        fitted = diverse_loader(
            range(len(dataset)),
            _column(dataset, self.embedding_column),
            # `auto_find_batch_size` lowers this attribute, and leaves the arguments as they were.
            min(self._train_batch_size, len(dataset)),
            mode=self._mode,
            seed=seed,
            device=args.device if args.device.type == "cuda" else None,
            lengths=lengths,
            labels=None if self._label_column is None else _column(dataset, self._label_column),
            shares=self._shares,
        ).batch_sampler
        assert isinstance(fitted, CoreDPPBatchSampler)
        kind = _DroppingSampler if args.dataloader_drop_last else CoreDPPBatchSampler
        return kind(
            fitted.dpp,
            mode=self._mode,
            seed=seed,
            drop_last=args.dataloader_drop_last,
            lengths=lengths,
            replacement=self._replacement,
        )

    def _check_dataset(self, dataset: Any) -> None:
        if dataset is None:
            raise ValueError("DiverseTrainer has nothing to train on. Pass train_dataset.")
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError(
                f"DiverseTrainer needs a train_dataset with a length and indices, got "
                f"{type(dataset).__name__}. Load it without streaming, or give a plain "
                "Trainer the dataset wrapped in torch_coredpp.diverse_stream."
            )
        columns = _column_names(dataset)
        if self.embedding_column not in columns:
            raise ValueError(
                f"train_dataset has no column {self.embedding_column!r}, only {columns}. Add one "
                "with each item's embedding, or name it with embedding_column=."
            )
        if self._label_column is not None and self._label_column not in columns:
            raise ValueError(
                f"train_dataset has no column {self._label_column!r}, only {columns}. Pass one of "
                "those as label_column=."
            )

    @contextlib.contextmanager
    def _embeddings_kept_from_the_model(self) -> Iterator[None]:
        """While a loader is made, the collator drops them even if remove_unused_columns is off."""
        collate: Any = self.data_collator
        self._set_signature_columns_if_needed()
        if self.embedding_column not in (self._signature_columns or ()):
            self.data_collator = functools.partial(_collate_without, self.embedding_column, collate)
        try:
            yield
        finally:
            self.data_collator = collate

    def _lengths(self, dataset: Any) -> Any:
        """Each item's length, if the arguments ask for batches that are grouped by length."""
        # transformers 5 replaced the flag by a strategy.
        strategy = getattr(self.args, "train_sampling_strategy", "random")
        if getattr(self.args, "group_by_length", False):
            strategy = "group_by_length"
        if strategy not in ("random", "group_by_length"):
            warnings.warn(
                f"DiverseTrainer chooses the batches, so it ignores train_sampling_strategy="
                f"{strategy!r}. Pass 'random', or 'group_by_length' to pad less.",
                stacklevel=4,
            )
        if strategy != "group_by_length":
            return None
        columns = _column_names(dataset)
        if self.args.length_column_name in columns:
            return _column(dataset, self.args.length_column_name)
        input_name = getattr(self.processing_class, "model_input_names", ["input_ids"])[0]
        if input_name not in columns:
            raise ValueError(
                f"Grouping by length needs a column {self.args.length_column_name!r} or "
                f"{input_name!r}, and train_dataset has {columns}. Add the lengths as a column."
            )
        return [len(tokens) for tokens in _column(dataset, input_name)]


class _DroppingSampler(CoreDPPBatchSampler):
    """Accelerate reads this attribute, and then drops a last step that it would otherwise pad."""

    drop_last = True  # type: ignore[assignment]


class _EpochSetter(transformers.TrainerCallback):
    """Tells the sampler the epoch, which the wrappers of a resumed run would keep from it."""

    sampler: CoreDPPBatchSampler | None = None

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        if self.sampler is not None:
            self.sampler.set_epoch(int(state.epoch or 0))


def _is_table(dataset: Any) -> bool:
    """Whether it is a `datasets.Dataset`, whose package need not be installed."""
    return hasattr(dataset, "column_names") and hasattr(dataset, "with_format")


def _column_names(dataset: Any) -> list[str]:
    """Those that a table stores, and those of the items, which a transform may have made."""
    names = list(dataset.column_names) if _is_table(dataset) else []
    first = dataset[0] if len(dataset) else None
    if isinstance(first, Mapping):
        names += [name for name in first if name not in names]
    return names


def _column(dataset: Any, name: str) -> Any:
    if _is_table(dataset) and name in dataset.column_names:
        # Without `dtype`, all floats would come as float32.
        return dataset.with_format("numpy", columns=[name], dtype=None)[:][name]
    return [dataset[index][name] for index in range(len(dataset))]


def _collate_without(column: str, collate: Callable[[list[Any]], Any], items: list[Any]) -> Any:
    if not isinstance(items[0], Mapping) or column not in items[0]:
        return collate(items)
    return collate([{name: item[name] for name in item if name != column} for item in items])
