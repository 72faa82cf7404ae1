"""The documents that commands return. Each field has the name that it has in the JSON."""
