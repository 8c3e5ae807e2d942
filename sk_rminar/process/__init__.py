"""Stochastic processes: simulation, moments and tails, and the two operators."""

from sk_rminar.process._garch import GARCHProcess
from sk_rminar.process._operators import random_multiplication, random_sum
from sk_rminar.process._relatives import INARProcess, INGARCHProcess, MthINGARCHProcess
from sk_rminar.process._rminar import RMINARProcess
from sk_rminar.process._vector import VectorRMINARProcess

__all__ = [
    "GARCHProcess",
    "INARProcess",
    "INGARCHProcess",
    "MthINGARCHProcess",
    "RMINARProcess",
    "VectorRMINARProcess",
    "random_multiplication",
    "random_sum",
]
