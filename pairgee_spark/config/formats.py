"""The formats that a table can be read from."""

from typing import Literal

Format = Literal[
    "csv", "parquet", "delta", "xlsx", "jsonl", "orc", "sas7bdat", "xpt", "dta", "sav", "rds"
]
