"""The values of Python and of other libraries that a saved model may hold."""
