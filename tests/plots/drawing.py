"""What the tests of the figures share."""

import numpy as np

import nsb
from nsb._fitting.solver import Solver
from nsb._plots.scene import Scene

PRIOR = nsb.Prior(1.0, 0.5)


def untrained(problem):
    return Solver(problem, rounds=4, steps=4, width=8).draft()


def scene_of(problem):
    return Scene.of(untrained(problem), problem)


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label() == label)
    return np.asarray(found.get_xydata()).T
