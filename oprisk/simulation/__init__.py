"""The Python side of the engine: it validates, plans and allocates; `oprisk._core` computes."""

from oprisk._exports import export
from oprisk.simulation._engine import Simulation, draw_couplings, draw_noise, simulate, trajectory

__all__ = ["Simulation", "draw_couplings", "draw_noise", "simulate", "trajectory"]

export(__name__, formerly=["engine"])
