"""Data as the engine holds it: panels, batches of windows, and the calendar."""
