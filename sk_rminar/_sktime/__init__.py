"""The sktime forecasters and the skpro distribution. Import the forecasters from ``sk_rminar``."""
