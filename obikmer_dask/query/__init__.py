"""Look-ups and sequence queries."""
