"""Reading tables as people and spreadsheets save them. Nothing here imports JAX."""

from pkjax.cli.table.columns import FileColumn
from pkjax.cli.table.kinds import Content, content_of
from pkjax.cli.table.options import ReadOptions
from pkjax.cli.table.reading import FileTable, parse_table, read_table

__all__ = [
    "Content",
    "FileColumn",
    "FileTable",
    "ReadOptions",
    "content_of",
    "parse_table",
    "read_table",
]
