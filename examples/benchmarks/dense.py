"""The rival: a dense GP that is given every usual advantage. It shares no code with the package.

It has a lengthscale for each input and a nugget, by maximum likelihood. Its kernel, Gaussian or
Matérn 5/2, and whether it fits y or log y, are chosen by the leave-one-out error.
"""

import itertools

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def gaussian(squares):
    """The correlation at these squared distances, and its derivative in them."""
    values = np.exp(-0.5 * squares)
    return values, -0.5 * values


def matern(squares):
    distances = np.sqrt(5 * squares)
    decay = np.exp(-distances)
    return decay * (1 + distances + 5 / 3 * squares), -5 / 6 * decay * (1 + distances)


class DenseGP:
    """One choice of kernel and scale, for points u (n, d) in the unit box."""

    def __init__(self, u, y, kernel, logarithmic):
        self.kernel, self.logarithmic = kernel, logarithmic
        self.x, dim = self.standardised(u), u.shape[1]
        values = np.log(y) if logarithmic else y
        self.centre, self.spread = values.mean(), values.std()
        self.z = (values - self.centre) / self.spread
        start = [np.log(3.46 * np.sqrt(max(dim / 6, 1)))] * dim + [-8]
        bounds = [(-2, 8)] * dim + [(-26, 4)]
        found = minimize(self.loss, start, jac=True, bounds=bounds, options={"maxiter": 50})
        self.loss(found.x)
        left_out = self.in_own_units(self.z - self.weights / self.precisions)
        self.left_out_error = np.linalg.norm(left_out - y)

    @staticmethod
    def standardised(u):
        return np.sqrt(12) * (u - 0.5)

    def in_own_units(self, z):
        values = self.centre + self.spread * z
        return np.exp(values) if self.logarithmic else values

    def loss(self, logs):
        """Condition at these log lengthscales and log nugget.

        Gives the negative log likelihood per run, at the best variance, and its gradient.
        """
        size, lengthscales, nugget = len(self.z), np.exp(logs[:-1]), np.exp(logs[-1])
        scaled = self.x / lengthscales
        matrix, slopes = self.kernel(cdist(scaled, scaled, "sqeuclidean"))
        try:
            factor = cho_factor(matrix + nugget * np.eye(size), lower=True, check_finite=False)
        except LinAlgError:
            return 10.0, 0 * logs
        inverse = np.tril(lapack.dpotri(*factor)[0])
        inverse += np.tril(inverse, -1).T
        self.lengthscales, self.precisions = lengthscales, inverse.diagonal()
        self.weights = cho_solve(factor, self.z)
        variance = self.z @ self.weights / size
        in_matrix = (inverse - np.outer(self.weights, self.weights / variance)) / (2 * size)
        in_squares = in_matrix * slopes
        in_lengthscales = 4 * (scaled * (in_squares @ scaled - scaled * in_squares.sum(1)[:, None]))
        value = 0.5 * np.log(variance) + np.log(factor[0].diagonal()).mean()
        return value, np.append(in_lengthscales.sum(0), nugget * np.trace(in_matrix))

    def __call__(self, u):
        """The prediction at points (m, d) in the unit box."""
        a, b = self.standardised(u) / self.lengthscales, self.x / self.lengthscales
        return self.in_own_units(self.kernel(cdist(a, b, "sqeuclidean"))[0] @ self.weights)


def dense_gp(u, y):
    """The best of two kernels, on y and, if y is positive, on log y."""
    choices = itertools.product((matern, gaussian), (False, True) if y.min() > 0 else (False,))
    return min((DenseGP(u, y, *choice) for choice in choices), key=lambda gp: gp.left_out_error)
