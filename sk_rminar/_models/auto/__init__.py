"""Out-of-sample windows, and the search that chooses a model on them."""
