"""Whatever only reads format version 1."""
