"""What a model is: a ``Spec`` of small parts, and the families that put one together."""
