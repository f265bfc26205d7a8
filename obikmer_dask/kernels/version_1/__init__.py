"""Kernels that only read format version 1."""
