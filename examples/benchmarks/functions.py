"""Standard test functions from `uqtestfuns`, smooth and rough, as `Simulator`s."""

import sys
from pathlib import Path

import torch
import uqtestfuns

sys.path.insert(0, str(Path(__file__).parents[1]))
from simulators import ENGINEERING, ISHIGAMI, Simulator


def _from_uqtestfuns(function):
    ranges = {f"x{j}": (m.lower, m.upper) for j, m in enumerate(function.prob_input.marginals)}

    def evaluate(x):
        return torch.from_numpy(function(x.numpy()))

    return Simulator.on(evaluate, **ranges)


FUNCTIONS = ENGINEERING | {
    "Ishigami": ISHIGAMI,
    "Friedman": _from_uqtestfuns(uqtestfuns.Friedman6D()),
    "Franke": _from_uqtestfuns(uqtestfuns.Franke1()),
    "corner peak": _from_uqtestfuns(uqtestfuns.GenzCornerPeak(input_dimension=6)),
    "Welch": _from_uqtestfuns(uqtestfuns.Welch20D()),
    "robot arm": _from_uqtestfuns(uqtestfuns.RobotArm()),
    "Genz continuous": _from_uqtestfuns(uqtestfuns.GenzContinuous(input_dimension=4)),
    "Sobol' G": _from_uqtestfuns(uqtestfuns.SobolG(input_dimension=6)),
}

OTHERS = {
    name: _from_uqtestfuns(getattr(uqtestfuns, name)(**arguments))
    for names, arguments in [
        ("Alemazkoor20D Cheng2D Dette8D DetteCurved DetteExp Franke2 LimNonPoly McLainS1", {}),
        ("LinkletterDecCoeffs Moon3D SolarCell Piston20D", {}),
        ("Ackley BratleyB GenzDiscontinuous", {"input_dimension": 4}),
        ("GenzGaussian GenzOscillatory GenzProductPeak Rosenbrock", {"input_dimension": 5}),
        ("BratleyD SobolLevitan", {"input_dimension": 8}),
    ]
    for name in names.split()
}
