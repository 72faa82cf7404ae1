"""The formats that results are written in. They know nothing of any one result."""
