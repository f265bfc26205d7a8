"""The native tools that we are measured against."""
