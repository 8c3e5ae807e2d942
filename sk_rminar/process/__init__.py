"""Stochastic processes: simulation, moments and tails, and the two operators."""

from sk_rminar.process._operators import random_multiplication, random_sum
from sk_rminar.process._relatives import INARProcess, INGARCHProcess, MthINGARCHProcess
from sk_rminar.process._rminar import RMINARProcess

__all__ = [
    "INARProcess",
    "INGARCHProcess",
    "MthINGARCHProcess",
    "RMINARProcess",
    "random_multiplication",
    "random_sum",
]
