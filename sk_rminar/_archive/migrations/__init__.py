"""Older formats, brought up to date as plain state before any of our classes is built."""
