"""Files on the web and in buckets."""
