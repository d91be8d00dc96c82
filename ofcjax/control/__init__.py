"""Secondary frequency controllers and the dispatch problem that they solve."""

from ofcjax.control.agc import AGC
from ofcjax.control.base import AbstractController, Bounds, Measurements, PerGenerator, PerLink, PerUnit, Units
from ofcjax.control.centralized import Centralized
from ofcjax.control.dai import DAI
from ofcjax.control.dispatch import AbstractCost, FunctionCost, QuadraticCost, economic_dispatch
from ofcjax.control.droop import DroopOnly, follow
from ofcjax.control.primal_dual import PrimalDual

__all__ = [
    "AGC",
    "DAI",
    "AbstractController",
    "AbstractCost",
    "Bounds",
    "Centralized",
    "DroopOnly",
    "FunctionCost",
    "Measurements",
    "PerGenerator",
    "PerLink",
    "PerUnit",
    "PrimalDual",
    "QuadraticCost",
    "Units",
    "economic_dispatch",
    "follow",
]
