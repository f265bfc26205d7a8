"""Where tasks run, with how much memory, and what the user sees meanwhile."""
