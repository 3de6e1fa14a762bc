"""Logarithm, exponential and power with the same bits on every CPU, compiled or interpreted."""

from pdes.model.maths import exp, log, power

__all__ = ["exp", "log", "power"]
