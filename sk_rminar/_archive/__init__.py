"""Saved models: the container, the schema of what it holds, and migrations from older formats."""
