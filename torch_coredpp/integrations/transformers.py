"""Diverse batches for Hugging Face's `Trainer`. Needs the `transformers` extra."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from ..sampler import CoreDPPBatchSampler, diverse_loader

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
    length, several processes and resuming all work in the usual way.

    Args:
        *args: The positional arguments of `transformers.Trainer`, beginning with the model.
        embedding_column: The column of the training set that holds each item's embedding. The model
            gets this column only if its `forward` has an argument of that name.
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

    def __init__(self, *args: Any, embedding_column: str = "embedding", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.embedding_column = embedding_column
        self._epoch_setter = _EpochSetter()
        self.add_callback(self._epoch_setter)

    def get_train_dataloader(self) -> DataLoader[Any]:
        """Fit a `CoreDPP` to the embeddings, and make the loader of its batches.

        `train` calls this by itself.

        Returns:
            A `DataLoader` that Accelerate has prepared.

        Raises:
            TypeError: If the training set is a stream.
            ValueError: If there is no training set, or it lacks the column of embeddings.
        """
        dataset: Any = self.train_dataset
        self._check_dataset(dataset)
        args = self.args
        embeddings = _column(dataset, self.embedding_column)
        lengths = self._lengths(dataset)
        dataset, collate = self._with_model_columns(dataset)
        loader = diverse_loader(
            dataset,
            embeddings,
            # `auto_find_batch_size` lowers this attribute, and leaves the arguments as they were.
            min(self._train_batch_size, len(dataset)),
            seed=args.seed if args.data_seed is None else args.data_seed,
            device=args.device if args.device.type == "cuda" else None,
            lengths=lengths,
            collate_fn=collate,
            num_workers=args.dataloader_num_workers,
            pin_memory=args.dataloader_pin_memory,
            persistent_workers=args.dataloader_persistent_workers,
            prefetch_factor=args.dataloader_prefetch_factor,
            multiprocessing_context=getattr(args, "dataloader_multiprocessing_context", None),
            worker_init_fn=functools.partial(
                seed_worker, num_workers=args.dataloader_num_workers, rank=args.process_index
            ),
        )
        assert isinstance(loader.batch_sampler, CoreDPPBatchSampler)
        self._epoch_setter.sampler = loader.batch_sampler
        return self.accelerator.prepare(loader)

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

    def _with_model_columns(self, dataset: Any) -> tuple[Any, Callable[[list[Any]], Any]]:
        """The dataset and the collator, less the columns that the model does not take."""
        collate = self.data_collator
        if _is_table(dataset):
            dataset = self._remove_unused_columns(dataset, description="Training")
        else:
            collate = self._get_collator_with_removed_columns(collate, description="Training")
        self._set_signature_columns_if_needed()
        if self.embedding_column not in (self._signature_columns or ()):
            # With remove_unused_columns=False the embeddings would otherwise reach the model.
            collate = functools.partial(_collate_without, self.embedding_column, collate)
        return dataset, collate

    def _lengths(self, dataset: Any) -> Any:
        """Each item's length, if the arguments ask for batches that are grouped by length."""
        # transformers 5 replaced the flag by a strategy.
        strategy = getattr(self.args, "train_sampling_strategy", None)
        has_flag = getattr(self.args, "group_by_length", False)
        if strategy != "group_by_length" and not has_flag:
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
    if _is_table(dataset):
        return list(dataset.column_names)
    if len(dataset) == 0:
        return []
    first = dataset[0]
    return list(first) if isinstance(first, Mapping) else []


def _column(dataset: Any, name: str) -> Any:
    if _is_table(dataset):
        return dataset.with_format("numpy", columns=[name])[:][name]
    return [dataset[index][name] for index in range(len(dataset))]


def _collate_without(column: str, collate: Callable[[list[Any]], Any], items: list[Any]) -> Any:
    return collate([{name: item[name] for name in item if name != column} for item in items])
