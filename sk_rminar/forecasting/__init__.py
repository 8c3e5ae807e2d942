"""The sktime forecasters. Import them from ``sk_rminar``."""
