"""Read a Parquet file: which of its columns are the embeddings, their rows, and other columns."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .formats import Array, Column, Header, ShardFile, ShardFormat, naming

# Parquet is decoded this many values at a time, and whole rows this many at a time.
_BATCH_VALUES = 1 << 22
_BATCH_ROWS = 4096
# A column whose first so many rows differ in length holds no embeddings.
_ROWS_TO_JUDGE = 64
_SPARK_VECTOR_FIELDS = {"type", "size", "indices", "values"}


class _Vectors(NamedTuple):
    """A column, or a field of a struct, that holds lists of numbers.

    Attributes:
        fields: The column's name, and then those of the struct fields that lead to the lists.
        element: The Arrow type of the numbers.
        depth: How many lists lie within one another.
    """

    fields: tuple[str, ...]
    element: Any
    depth: int


class Parquet(ShardFormat):
    """A table, whose embeddings are one column of vectors or a column for each dimension."""

    name = "parquet"
    suffixes = (".parquet", ".pq")
    magic = b"PAR1"
    is_read_alphabetically = True

    def read_header(self, path: Path, column: Column | None) -> Header:
        """The file, with the column that was named or else the likeliest one."""
        return _read_header(path, column)

    def batches(self, file: ShardFile) -> Iterator[Array]:
        """A null or ragged row is refused."""
        return _checked_batches(file)

    def take(self, file: ShardFile, rows: Array, columns: Sequence[str] | None) -> Any:
        """Only the row groups that hold the `rows` are read."""
        return _take_rows(file.path, rows, columns)


def _read_header(path: Path, column: Column | None) -> Header:
    with _opened(path) as parquet:
        schema = parquet.schema_arrow
        metadata = parquet.metadata
    length = sum(_group_lengths(metadata))
    # Some old writers give a full file a total of 0.
    if metadata.num_rows not in (0, length):
        _refuse_length(path, metadata.num_rows)
    if length == 0:
        return Header(None)
    vectors = _vector_columns(schema)
    warning = None
    if column is None and vectors:
        column, warning = _likeliest_vectors(vectors, path)
    elif column is None:
        column, warning = _dimension_columns(schema, path)

    if isinstance(column, tuple):
        _check_dimension_columns(schema, column, path)
        dtype = np.result_type(*{_numpy_dtype(schema.field(name).type) for name in column})
        file = ShardFile(path, length, len(column), dtype, column, 0, None, Parquet.name)
        return Header(file, warning)
    if column not in vectors:
        _refuse_column(column, vectors, path)
    width = int(_first_lengths(path, vectors[column])[0])
    dtype = _numpy_dtype(vectors[column].element)
    file = ShardFile(path, length, width, dtype, column, 0, None, Parquet.name)
    if width == 0 or _metadata_shows_bad_rows(file, metadata):
        for _ in _checked_batches(file):
            pass  # It raises at the row.
    return Header(file, warning)


def _group_lengths(metadata: Any) -> list[int]:
    return [metadata.row_group(number).num_rows for number in range(metadata.num_row_groups)]


def _numpy_dtype(kind: Any) -> np.dtype[Any]:
    import pyarrow as pa

    # `kind.to_pandas_dtype` needs pandas, up to pyarrow 24.
    return pa.array([], kind).to_numpy().dtype


def _checked_batches(file: ShardFile) -> Iterator[Array]:
    start = 0
    for values, lengths, is_null in _decoded_batches(file):
        fault = _first_fault(lengths, is_null, file.width)
        if fault is not None:
            raise ValueError(
                f"Row {start + fault[0]} of {file.path} {fault[1]}. Drop it, or embed it again."
            )
        start += len(lengths)
        if start > file.length:
            break
        yield values.reshape(len(lengths), file.width)
    if start != file.length:
        _refuse_length(file.path, file.length)


def _refuse_length(path: Path, length: int) -> None:
    raise ValueError(
        f"{path} is damaged, since it does not hold the {length:,} rows that its footer counts. "
        "Download or write it again."
    )


def _take_rows(path: Path, rows: Array, columns: Sequence[str] | None) -> Any:
    import pyarrow as pa

    with _opened(path) as parquet:
        schema = parquet.schema_arrow
    missing = [name for name in columns or () if name not in schema.names]
    if missing:
        raise ValueError(f"{path} has no column {missing[0]!r}. Pass some of {schema.names}.")
    names = schema.names if columns is None else list(columns)
    empty = pa.Table.from_batches([], schema).select(names)
    takeable = pa.schema(map(_takeable_field, empty.schema), schema.metadata)
    pieces = [pa.Table.from_batches([], takeable)]
    with _opened(path) as parquet:
        starts = np.cumsum([0, *_group_lengths(parquet.metadata)], dtype=np.int64)
        for group in np.unique(starts.searchsorted(rows, "right") - 1).tolist():
            start = starts[group]
            for batch in parquet.iter_batches(_BATCH_ROWS, [group], names):
                first, last = rows.searchsorted([start, start + len(batch)])
                table = pa.Table.from_batches([batch]).select(names).cast(takeable)
                pieces.append(table.take(rows[first:last] - start))
                start += len(batch)
    return pa.concat_tables(pieces)


def _takeable_field(field: Any) -> Any:
    return field.with_type(_takeable(field.type))


def _takeable(kind: Any) -> Any:
    """A type for the same values, of which Arrow can take rows from many files.

    Arrow cannot take views of strings, and all files may have more categories than each can number.
    """
    import pyarrow as pa

    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct(map(_takeable_field, kind))
    if pa.types.is_map(kind):
        fields = _takeable_field(kind.key_field), _takeable_field(kind.item_field)
        return pa.map_(*fields, kind.keys_sorted)
    if pa.types.is_large_list(kind):
        return pa.large_list(_takeable_field(kind.value_field))
    if pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(_takeable_field(kind.value_field), getattr(kind, "list_size", -1))
    if isinstance(kind, pa.BaseExtensionType):
        storage = _takeable(kind.storage_type)
        return kind if storage == kind.storage_type else storage
    # By name, since pyarrow 15 has no views.
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _vector_columns(schema: Any) -> dict[str, _Vectors]:
    """Every column of lists of numbers, by its name. A struct's field is named column.field."""
    import pyarrow as pa

    found = {}
    waiting: list[tuple[tuple[str, ...], Any]] = [((field.name,), field.type) for field in schema]
    while waiting:
        fields, kind = waiting.pop(0)
        kind = getattr(kind, "storage_type", kind)
        if pa.types.is_struct(kind):
            inner = [kind.field("values")] if _is_spark_vector(kind) else kind
            waiting += [((*fields, field.name), field.type) for field in inner]
            continue
        depth = 0
        while hasattr(kind, "value_field"):
            kind = kind.value_type
            depth += 1
        if depth and _is_number(kind):
            found[".".join(fields)] = _Vectors(fields, kind, depth)
    return found


def _is_number(kind: Any) -> bool:
    import pyarrow as pa

    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _is_spark_vector(struct: Any) -> bool:
    return {field.name for field in struct} == _SPARK_VECTOR_FIELDS


def _likeliest_vectors(vectors: dict[str, _Vectors], path: Path) -> tuple[str, str | None]:
    """Floats before integers, which are mostly token ids, and plain lists before nested ones."""
    import pyarrow as pa

    def unlikeliness(name: str) -> tuple[bool, bool]:
        column = vectors[name]
        return pa.types.is_integer(column.element), column.depth > 1 or len(column.fields) > 1

    least = min(map(unlikeliness, vectors))
    choices = [name for name in vectors if unlikeliness(name) == least]
    if len(choices) > 1:
        raise ValueError(
            f"{path} has several columns of vectors. Pass Shards(source, column=...) with one of "
            f"{list(vectors)}."
        )
    others = [name for name in vectors if name not in choices]
    rivals = [name for name in others if len(set(_first_lengths(path, vectors[name]))) == 1]
    if not rivals:
        return choices[0], None
    return choices[0], (
        f"has vectors in {rivals} too, and {choices[0]!r} is read. Pass Shards(source, "
        "column=...) to say which you mean."
    )


def _dimension_columns(schema: Any, path: Path) -> tuple[tuple[str, ...], str | None]:
    """The columns of a table that has one for each dimension: its floats, or else its integers."""
    import pyarrow as pa

    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in schema if field.name not in index]
    floats = [field.name for field in fields if pa.types.is_floating(field.type)]
    names = floats or [field.name for field in fields if _is_number(field.type)]
    if len(names) < 2:
        raise ValueError(
            f"{path} has no column of vectors among {schema.names}. Save each embedding as a list "
            "of floats, or pass a glob pattern that leaves this file out."
        )
    if len(names) == len(fields):
        return tuple(names), None
    others = [field.name for field in fields if field.name not in names]
    return tuple(names), (
        f"has no column of vectors, so {len(names)} columns from {names[0]!r} to {names[-1]!r} are "
        f"read as the dimensions, and {others} are not. Pass Shards(source, column=[...]) with "
        "those that you mean."
    )


def _check_dimension_columns(schema: Any, names: tuple[str, ...], path: Path) -> None:
    numbers = [field.name for field in schema if _is_number(field.type)]
    wrong = sorted(set(names) - set(numbers))
    if wrong or not names:
        raise ValueError(
            f"{path} has no column of numbers for {wrong}. A list in column= names a column for "
            f"each dimension, so pass some of {numbers!r:.200}."
        )


def _refuse_column(column: str, vectors: dict[str, _Vectors], path: Path) -> None:
    remedy = f"Pass Shards(source, column=...) with one of {list(vectors)}."
    if not vectors:
        remedy = "Pass a list with a column for each dimension, or a pattern that leaves it out."
    raise ValueError(f"{path} has no vectors in {column!r}. {remedy}")


def _first_lengths(path: Path, column: _Vectors) -> Array:
    with _opened(path) as parquet:
        batch = next(parquet.iter_batches(_ROWS_TO_JUDGE, columns=[column.fields[0]]))
    return _flattened(batch, column, path)[1]


def _decoded_batches(file: ShardFile) -> Iterator[tuple[Array, Array, Array]]:
    """Each batch's numbers, how many of them each row has, and whether each number is null."""
    with _opened(file.path) as parquet:
        vectors = _vector_columns(parquet.schema_arrow)
    size = max(1, _BATCH_VALUES // max(1, file.width))
    if isinstance(file.column, str):
        column = vectors[file.column]
        for batch in _batches(file.path, size, [column.fields[0]]):
            values, lengths = _flattened(batch, column, file.path)
            yield values.to_numpy(zero_copy_only=False), lengths, _null_flags(values)
        return
    names = list(file.column or ())
    for batch in _batches(file.path, size, names):
        values = np.stack([batch[name].to_numpy(zero_copy_only=False) for name in names], 1)
        is_null = np.stack([_null_flags(batch[name]) for name in names], 1)
        yield values, np.full(len(batch), len(names)), is_null.reshape(-1)


def _batches(path: Path, size: int, columns: list[str]) -> Iterator[Any]:
    with _opened(path) as parquet:
        yield from parquet.iter_batches(size, columns=columns)


def _null_flags(values: Any) -> Array:
    if values.null_count == 0:
        return np.zeros(len(values), bool)
    return values.is_null().to_numpy(zero_copy_only=False)


def _flattened(batch: Any, column: _Vectors, path: Path) -> tuple[Any, Array]:
    """The numbers of a batch's vectors as one Arrow array, and how many of them each row has."""
    import pyarrow.compute

    values = batch[column.fields[0]]
    for name in column.fields[1:]:
        values = getattr(values, "storage", values)
        if _is_spark_vector(values.type) and values.field("indices").null_count < len(values):
            raise ValueError(
                f"{path} holds sparse Spark vectors in {column.fields[0]!r}. Convert them with "
                "pyspark.ml.functions.vector_to_array, and write the table again."
            )
        values = pyarrow.compute.struct_field(values, name)
    values = getattr(values, "storage", values)
    # Where each row begins among the values of the present depth.
    edges = np.arange(len(values) + 1)
    for _ in range(column.depth):
        lengths = pyarrow.compute.list_value_length(values).fill_null(0).to_numpy()
        edges = np.concatenate([[0], lengths.cumsum()])[edges]
        values = values.flatten()
    return values, np.diff(edges)


def _first_fault(lengths: Array, is_null: Array, width: int) -> tuple[int, str] | None:
    odd = np.flatnonzero((lengths != width) | (lengths == 0))
    if len(odd):
        row = int(odd[0])
        if lengths[row] == 0:
            return row, "is null or empty"
        return row, f"has {lengths[row]} values where row 0 has {width}"
    if is_null.any():
        return int(is_null.argmax()) // width, "holds a null or NaN"
    return None


def _metadata_shows_bad_rows(file: ShardFile, metadata: Any) -> bool:
    """The footer's counts find a bad file without decoding all the files before it."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema.rsplit(".", 2)[0] == file.column:
                nulls = chunk.statistics is not None and chunk.statistics.null_count
                if nulls or chunk.num_values != group.num_rows * file.width:
                    return True
    return False


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(f"Reading {path} needs pyarrow. Run: pip install pyarrow") from None
    # Without the small buffer, a whole row group would be read into memory.
    options = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
    with naming(path), pyarrow.parquet.ParquetFile(path, **options) as parquet:
        yield parquet
