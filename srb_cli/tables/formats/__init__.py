"""Files and frames that state their own types: Parquet, Arrow, Delta, workbooks and statistical packages."""
