"""The forecast of a fitted recursive model."""
