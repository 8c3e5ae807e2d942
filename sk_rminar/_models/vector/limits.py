"""Small numbers that keep the vector model's arithmetic finite."""

TINY = 1e-300  # in place of a divisor of 0
TINY_FACTOR = 1e-100  # the same, where the quotient is squared or multiplied further
NO_INFORMATION = 1e-200  # a variance, or a parameter's information, that counts as 0
