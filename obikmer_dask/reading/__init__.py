"""Sequence files, compression, chunk plans and sample sheets."""
