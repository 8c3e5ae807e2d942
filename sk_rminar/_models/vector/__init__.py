"""The vector model, in which series drive each other.

``selection`` settles what the parameters leave open, and ``options`` builds a ``spec`` from them.
``estimation`` fits it under a plan from ``pooling``, by repeating the ``stages``. These take their
``columns`` from ``equations`` and solve them in ``blocks``, or if they are wide by an ``iterative``
method. ``predictive`` forecasts by running the ``recursion`` after a ``correction``, with exact
variances from ``covariance`` and draws from ``paths``. In all of them ``theta`` holds the mean's
parameters and ``lam`` the variance's, with a row for each series.
"""
