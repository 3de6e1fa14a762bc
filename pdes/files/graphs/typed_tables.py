"""Tables of edges whose columns have types: Parquet files and pandas tables."""

from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from pdes.errors import InputError
from pdes.files.graphs.arrow_columns import ArrowColumns, choose_ends, graph_of_table
from pdes.files.graphs.graph import Ends, Graph

if TYPE_CHECKING:
    import pandas as pd


def read_parquet(name: str, data: bytes, ends: Ends) -> Graph:
    """Read a Parquet file with a row for each edge."""
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name}: this is not a whole Parquet file: {error}") from None
    return _graph(name, table.column_names, table.columns, ends)


def from_frame(frame: "pd.DataFrame", ends: Ends) -> Graph:
    """Describe a pandas table with a row for each edge."""
    columns = [pa.chunked_array([_array(column)]) for _, column in frame.items()]
    return _graph("The table", list(map(str, frame.columns)), columns, ends)


def _array(column: "pd.Series[Any]") -> Any:
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # It mixes types.
        array = pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _graph(name: str, titles: list[str], columns: list[Any], ends: Ends) -> Graph:
    by_title = {}
    for title, column in zip(titles, columns, strict=True):
        if title in by_title:
            raise InputError(f"{name}: two columns are named {title!r}.")
        is_coded = pa.types.is_dictionary(column.type)
        by_title[title] = column.cast(column.type.value_type) if is_coded else column
    by_title.pop("__index_level_0__", None)
    table = ArrowColumns(name, by_title)
    return graph_of_table(table, choose_ends(table, ends), one_way=None)
