"""Shared by the tests of campaigns."""

import json
import os
from pathlib import Path

import torch
from helpers import close, random_points, smooth

QUIET = {"progress": False, "nu": 2.5}
BOX = [0, 0, 0], [1, 2, 1]


class Counted:
    def __init__(self, function=smooth, interrupt_at=None):
        self.function, self.interrupt_at, self.points = function, interrupt_at, []

    def __call__(self, x):
        if len(self.points) == self.interrupt_at:
            raise KeyboardInterrupt
        self.points += map(tuple, x.tolist())
        return self.function(x)


def same_model(model, reference):
    assert torch.equal(model.grid.points, reference.grid.points)
    x = random_points(model.grid, 5)
    close(model(x).mean, reference(x).mean, atol=1e-6)


def recorded(path, key="y"):
    """The points of a checkpoint's runs that worked, or with "error" of those that failed."""
    lines = map(json.loads, Path(path).read_text().splitlines())
    return sorted(tuple(line["x"]) for line in lines if key in line)


def log(path, x):
    """Note a finished run, from any process."""
    with open(path, "a") as file:
        file.write(json.dumps(x.flatten().tolist()) + "\n")


def logged(path):
    lines = Path(path).read_text().splitlines() if os.path.exists(path) else []
    return sorted(tuple(json.loads(line)) for line in lines)
