"""Read delimited text, workbooks, Parquet, Stata and SPSS files as their authors meant them."""
