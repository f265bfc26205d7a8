"""Statistics on small arrays. Nothing here opens a collection."""
