"""What every layer uses. Nothing here is slow to import, but for `arrays`."""
