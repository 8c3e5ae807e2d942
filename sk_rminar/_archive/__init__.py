"""Saved models: the format that is written, and the reader of format 1."""
