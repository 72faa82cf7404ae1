"""Files to typed batches: paths, dialect, column types, missing values."""
