"""Dense Gaussian processes that share no code with gpsparse: in mpmath, and in float64."""

import math

import mpmath
import numpy as np
import torch

mp = mpmath.mp.clone()


def correlation(nu, r):
    if r == 0:
        return mp.one
    if nu == math.inf:
        return mp.exp(-r * r / 2)
    z = mp.sqrt(2 * mp.mpf(nu)) * r
    if nu % 1 != 0.5:
        return 2 ** (1 - mp.mpf(nu)) / mp.gamma(nu) * z**nu * mp.besselk(nu, z)
    q, f = int(nu), math.factorial
    terms = (f(q + i) // (f(i) * f(q - i)) * (2 * z) ** (q - i) for i in range(q + 1))
    return mp.exp(-z) * f(q) / f(2 * q) * sum(terms)


def _exact(values):
    return np.vectorize(mp.mpf, otypes=[object])(torch.as_tensor(values).detach().numpy())


def rounded(values):
    return torch.tensor(np.asarray(values, dtype=object).astype(float))


class PreciseGP:
    """A zero-mean GP with a product Matérn kernel, by Cholesky in `bits`-bit arithmetic."""

    def __init__(self, x, y, nu, lengthscale, scale=1.0, noise=0.0, bits=400, nudge=None):
        mp.prec = bits
        self.arguments = x, y, nu, lengthscale, scale, noise, bits
        self.x, self.nu = x.detach().numpy(), np.broadcast_to(nu, x.shape[1]).tolist()
        self.lengthscale = _exact(torch.as_tensor(lengthscale, dtype=torch.float64).flatten())
        if nudge:
            self.lengthscale[nudge[0]] *= mp.exp(nudge[1])
        self.scale = mp.mpf(float(scale))
        gram = self.kernel(self.x, self.x) + np.diag(_exact(np.broadcast_to(noise, len(x)).copy()))
        self.factor = np.zeros_like(gram)
        for j in range(len(gram)):
            column = gram[j:, j] - self.factor[j:, :j] @ self.factor[j, :j]
            self.factor[j:, j] = column / mp.sqrt(column[0])
        self.whitened = self.whiten(_exact(y))

    def kernel(self, a, b):
        total = np.full((len(a), len(b)), self.scale, dtype=object)
        for axis, (nu, length) in enumerate(zip(self.nu, self.lengthscale)):
            left, rows = np.unique(a[:, axis], return_inverse=True)
            right, columns = np.unique(b[:, axis], return_inverse=True)
            table = [[correlation(nu, abs(mp.mpf(s) - t) / length) for t in right] for s in left]
            total *= np.array(table, dtype=object)[rows[:, None], columns]
        return total

    def whiten(self, values):
        values = values.copy()
        for i, row in enumerate(self.factor):
            values[i] = (values[i] - row[:i] @ values[:i]) / row[i]
        return values

    def predict(self, x):
        """The posterior mean and covariance."""
        x = x.detach().numpy()
        cross = self.whiten(self.kernel(self.x, x))
        return rounded(cross.T @ self.whitened), rounded(self.kernel(x, x) - cross.T @ cross)

    def log_likelihood(self):
        logdet = 2 * sum(mp.log(pivot) for pivot in np.diag(self.factor))
        return -(self.whitened @ self.whitened + logdet + len(self.x) * mp.log(2 * mp.pi)) / 2

    def gradient(self):
        """Of the log likelihood, with respect to each log λ."""
        step, here = mp.mpf(2) ** -50, self.log_likelihood()
        nudged = (PreciseGP(*self.arguments, nudge=(j, step)) for j in range(len(self.nu)))
        return rounded([(gp.log_likelihood() - here) / step for gp in nudged])


def dense_kernel(a, b, nu, lengthscale):
    """The product Matérn kernel for ν in (1/2, 3/2, 5/2), differentiable."""
    total = 1
    for axis, smoothness in enumerate(np.broadcast_to(nu, a.shape[-1])):
        r = (a[..., :, None, axis] - b[..., None, :, axis]).abs() / lengthscale[..., axis, None]
        z = math.sqrt(2 * smoothness) * r
        total = total * {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z * z / 3}[smoothness] * torch.exp(-z)
    return total


def dense_posterior(x, y, test, nu, lengthscale, scale=1.0, noise=0.0):
    """The mean, covariance and log likelihood in float64. `lengthscale` is (1, d)."""
    noise = torch.as_tensor(noise, dtype=x.dtype).expand(len(x))
    factor = torch.linalg.cholesky(scale * dense_kernel(x, x, nu, lengthscale) + noise.diag())
    cross = scale * dense_kernel(x, test, nu, lengthscale)
    both = torch.linalg.solve_triangular(factor, torch.cat([y[:, None], cross], 1), upper=False)
    white, cross = both[:, 0], both[:, 1:]
    likelihood = -white @ white / 2 - factor.diag().log().sum() - len(x) * math.log(2 * math.pi) / 2
    return (
        cross.T @ white,
        scale * dense_kernel(test, test, nu, lengthscale) - cross.T @ cross,
        likelihood,
    )


def state_covariance(order, rate, points, bits=600):
    """The covariance of zₖ = (d/dt + c)ᵏ f, k = 0..q, at n points: (n (q + 1), n (q + 1)).

    At a lag r ≥ 0 the Matérn kernel is p(r) e^(−cr), for a polynomial p. Applying d/dt + c at the
    later point turns p into p′, and at the earlier point into 2cp − p′.
    """
    mp.prec = bits
    rate, q, f = mp.mpf(rate), order, math.factorial
    kernel = [
        (2 * rate) ** i * f(q) * f(2 * q - i) / (f(2 * q) * f(i) * f(q - i)) for i in range(q + 1)
    ]
    powers = np.arange(q + 1).astype(object)

    def derivative(p):
        return np.roll(p * powers, -1)

    table = np.empty((q + 1, q + 1, q + 1), dtype=object)
    table[0, 0] = kernel
    for k in range(1, q + 1):
        table[0, k] = table[0, k - 1] * (2 * rate) - derivative(table[0, k - 1])
    for k in range(1, q + 1):
        table[k] = [derivative(p) for p in table[k - 1]]

    def block(lag):
        return block(-lag).T if lag < 0 else table @ [lag**i * mp.exp(-rate * lag) for i in powers]

    return np.block([[block(mp.mpf(s) - mp.mpf(t)) for t in points] for s in points])


def conditional(covariance, given, wanted):
    """Of some variables of a precise normal, given others: their means' weights and covariance."""
    rows, count = [*given, *wanted], len(given)
    matrix = covariance[np.ix_(rows, rows)]
    for i in range(count):
        matrix[i] = matrix[i] / matrix[i, i]
        for j in range(len(rows)):
            if j != i:
                matrix[j, i:] = matrix[j, i:] - matrix[i, i:] * matrix[j, i]
    return matrix[:count, count:].T, matrix[count:, count:]
