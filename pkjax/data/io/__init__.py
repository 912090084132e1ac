"""Reading tables as people and spreadsheets save them."""

from pkjax.data.io.columns import FileColumn
from pkjax.data.io.options import ReadOptions
from pkjax.data.io.reading import FileTable, parse_table, read_file, table_of

__all__ = ["FileColumn", "FileTable", "ReadOptions", "parse_table", "read_file", "table_of"]
