"""Figures from arrays. They know no collection, and need no screen."""
