"""Read delimited text, workbooks, Parquet, Stata and SPSS files as their authors meant them."""

from ppk_torch.io.reader import read_table
from ppk_torch.io.table import ReadOptions, Table

__all__ = ["ReadOptions", "Table", "read_table"]
