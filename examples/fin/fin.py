"""The heat that a pin fin sheds by convection and radiation: `python fin.py case.in`.

It stands for any solver that reads an input file and prints its results, and it uses nothing but
Python itself. Along the fin, with perimeter P, cross-section A and an insulated tip,

    k A T'' = P (h (T − T∞) + ε σ (T⁴ − T∞⁴)),

which is solved by finite differences and Newton's method.
"""

import configparser
import math
import sys

CONDUCTIVITY = {"aluminium": 205.0, "brass": 110.0, "steel": 45.0}
STEFAN_BOLTZMANN = 5.670374419e-8
CELLS = 200


def solve(length, diameter, metal, convection, emissivity, base, air):
    """The heat flow in W, and the temperature of the tip in K."""
    step, perimeter = length / CELLS, math.pi * diameter
    coupling = CONDUCTIVITY[metal] * math.pi * diameter**2 / 4 / step**2
    radiation = emissivity * STEFAN_BOLTZMANN

    def loss(t):
        return perimeter * (convection * (t - air) + radiation * (t**4 - air**4))

    t = [base] * (CELLS + 1)
    for iteration in range(1, 50):
        # Eliminating from the tip gives each correction in terms of the one before it.
        gains, offsets = [0.0] * (CELLS + 2), [0.0] * (CELLS + 2)
        for i in range(CELLS, 0, -1):
            before, after = (2 * coupling, 0) if i == CELLS else (coupling, coupling)
            residual = (
                before * (t[i - 1] - t[i]) + after * (t[min(i + 1, CELLS)] - t[i]) - loss(t[i])
            )
            slope = perimeter * (convection + 4 * radiation * t[i] ** 3)
            pivot = before + after * (1 - gains[i + 1]) + slope
            gains[i], offsets[i] = before / pivot, (residual + after * offsets[i + 1]) / pivot
        correction = largest = 0.0
        for i in range(1, CELLS + 1):
            correction = gains[i] * correction + offsets[i]
            t[i], largest = t[i] + correction, max(largest, abs(correction))
        print(f"iteration {iteration}: largest correction {largest:.2e} K")
        if largest < 1e-9:
            return step * (sum(map(loss, t)) - (loss(t[0]) + loss(t[-1])) / 2), t[-1]
    sys.exit("Newton's method did not converge")


if __name__ == "__main__":
    deck = configparser.ConfigParser(inline_comment_prefixes="#")
    deck.read(sys.argv[1])
    case = {key: value if key == "metal" else float(value) for key, value in deck["fin"].items()}
    heat, tip = solve(**case)
    print(f"heat = {heat:.12g} W")
    print(f"tip temperature = {tip:.12g} K")
