"""The ways in which users write `forward`, against dense algebra on the same model."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal as Multitask
from gpytorch.distributions import MultivariateNormal as Normal
from gpytorch.kernels import MultitaskKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, MultitaskMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.utils.warnings import GPInputWarning
from helpers import DenseMatern, close, random_points, share_random_parameters, wave
from linear_operator import to_linear_operator
from linear_operator.utils.warnings import PerformanceWarning
from own_models import BatchedOutputsGP, EvaluatingGP, OwnGP

from gpsparse import (
    NoiselessLikelihood,
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    _callers,
    analysis,
    fit,
)
from gpsparse.models import likelihood as likelihoods
from gpsparse.models import strategy

pytestmark = pytest.mark.usefixtures("either_settings")

GRID = SparseGrid(3, 2, lower=0, upper=1)
TASKS = 3
BATCH = {"batch_shape": torch.Size([TASKS])}


def plain(kernel, grid):
    return ConstantMean(), ScaleKernel(kernel(grid))


def batched(kernel, grid):
    return ConstantMean(**BATCH), ScaleKernel(kernel(grid, **BATCH), **BATCH)


def listed(kernel, grid):
    kernels = [ScaleKernel(kernel(grid, nu)) for nu in (1.5, 2.5, 2.5)]
    return torch.nn.ModuleList(ConstantMean() for _ in kernels), torch.nn.ModuleList(kernels)


def correlated(kernel, grid):
    return MultitaskMean(ConstantMean(), TASKS), MultitaskKernel(kernel(grid), TASKS)


def scaled_correlated(kernel, grid):
    mean, covariance = correlated(kernel, grid)
    return mean, ScaleKernel(covariance)


def independent(means, kernels, x):
    return Multitask.from_independent_mvns([Normal(m(x), k(x)) for m, k in zip(means, kernels)])


ONE_OUTPUT = {
    "evaluated": (plain, lambda m, k, x: Normal(m(x), k(x).evaluate_kernel())),
    "scaled": (plain, lambda m, k, x: Normal(m(x), k(x) * 2.5)),
    "arithmetic": (plain, lambda m, k, x: Normal(m(x), k(x)) * 3.0 + 1.0),
    "jitter": (plain, lambda m, k, x: Normal(m(x), k(x).add_jitter(1e-3))),
    "evaluated jitter": (
        plain,
        lambda m, k, x: Normal(m(x), k(x).evaluate_kernel().add_jitter(1e-3)),
    ),
    "two arguments": (plain, lambda m, k, x: Normal(m(x), to_linear_operator(k.forward(x, x)))),
}
SEVERAL_OUTPUTS = {
    "from_batch_mvn": (batched, lambda m, k, x: Multitask.from_batch_mvn(Normal(m(x), k(x)))),
    "from_batch_mvn, scaled": (
        batched,
        lambda m, k, x: Multitask.from_batch_mvn(Normal(m(x), k(x).add_jitter(1e-3))) * 2.0,
    ),
    "from_repeated_mvn": (
        plain,
        lambda m, k, x: Multitask.from_repeated_mvn(Normal(m(x), k(x)), TASKS),
    ),
    "from_independent_mvns": (listed, independent),
    "MultitaskKernel": (correlated, lambda m, k, x: Multitask(m(x), k(x))),
    "MultitaskKernel, scaled": (scaled_correlated, lambda m, k, x: Multitask(m(x), k(x))),
}
FORMS = ONE_OUTPUT | SEVERAL_OUTPUTS
# GPyTorch cannot slice that one's covariance, whatever the kernel.
PREDICTING = [form for form in FORMS if form != "from_independent_mvns"]


class Model(gpytorch.models.ExactGP):
    def __init__(self, form, kernel, likelihood, grid=GRID):
        y = wave(grid, grid.points)
        y = y if form in ONE_OUTPUT else torch.stack([y, y**2, y.cos()], -1)
        super().__init__(grid.points, y, likelihood)
        self.form, (self.means, self.kernels) = form, FORMS[form][0](kernel, grid)
        self.double()

    def forward(self, x):
        return FORMS[self.form][1](self.means, self.kernels, x)


def pair(form, noisy, rank=0):
    def likelihood():
        if not noisy:
            return NoiselessLikelihood()
        return (
            GaussianLikelihood() if form in ONE_OUTPUT else MultitaskGaussianLikelihood(TASKS, rank)
        )

    return share_random_parameters(
        Model(form, SparseGridKernel, likelihood()), Model(form, DenseMatern, likelihood())
    )


def interleaved(distribution):
    """The mean and covariance, with a point's outputs side by side."""
    matrix = distribution.lazy_covariance_matrix.to_dense()
    if isinstance(distribution, Multitask) and not distribution._interleaved:
        order = torch.arange(len(matrix)).view(TASKS, -1).T.flatten()
        matrix = matrix[order][:, order]
    return distribution.mean.flatten(), matrix


def dense_answers(model, x):
    inputs, y = model.train_inputs[0], model.train_targets.flatten()
    n, (mean, joint) = len(y), interleaved(model.forward(torch.cat([inputs, x])))
    observed = interleaved(model.likelihood(model.forward(inputs)))[1]
    weights = torch.linalg.solve(observed, joint[:n, n:])
    return (
        mean[n:] + weights.T @ (y - mean[:n]),
        joint[n:, n:] - joint[n:, :n] @ weights,
        torch.distributions.MultivariateNormal(mean[:n], observed).log_prob(y),
    )


def close_with_gradients(actual, ours, expected, dense):
    close(actual, expected, rtol=1e-9, atol=1e-10)
    gradients = (
        torch.autograd.grad(value.square().sum(), model.parameters(), materialize_grads=True)
        for value, model in ((actual, ours), (expected, dense))
    )
    for mine, theirs in zip(*gradients):
        close(mine, theirs, rtol=1e-7, atol=1e-9)


def moments(mean, covariance):
    return torch.cat([mean.flatten(), covariance.flatten()])


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("form", PREDICTING)
def test_predictions_are_exact_and_never_stale(form, noisy, fast_path_only):
    (ours, dense), x = (
        pair(form, noisy, rank=int("MultitaskKernel" in form)),
        random_points(GRID, 4),
    )
    ours.eval()
    for _ in range(2):
        posterior, (mean, covariance, _) = ours(x), dense_answers(dense, x)
        assert isinstance(ours.prediction_strategy, strategy.SparseGridStrategy)
        close(posterior.variance.flatten(), covariance.diag(), rtol=1e-9)
        actual = moments(posterior.mean, posterior.covariance_matrix)
        close_with_gradients(actual, ours, moments(mean, covariance), dense)
        share_random_parameters(ours, dense)


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_is_exact(form, fast_path_only):
    ours, dense = pair(form, noisy=False)
    y = ours.train_targets
    value = ExactMarginalLogLikelihood(ours.likelihood, ours)(ours(GRID.points), y) * y.numel()
    close_with_gradients(value, ours, dense_answers(dense, GRID.points[:1] / 3)[2], dense)


@pytest.mark.parametrize("form", PREDICTING)
def test_fantasies_samples_and_the_design_itself(form):
    (ours, dense), x = pair(form, noisy=False), random_points(GRID, 3)
    with torch.no_grad(), settings.debug(False):
        at_runs = ours.eval().likelihood(ours(GRID.points))
        if "jitter" not in form and form != "from_batch_mvn, scaled":
            close(at_runs.sample(), ours.train_targets, atol=1e-10)
        close(at_runs.variance.flatten(), dense_answers(dense, GRID.points)[1].diag(), atol=1e-10)
        new_x, new_y = random_points(GRID, 2), ours.train_targets[:2]
        fantasy = ours.get_fantasy_model(new_x, new_y)
        inputs, targets = torch.cat([GRID.points, new_x]), torch.cat([ours.train_targets, new_y])
        dense.set_train_data(inputs, targets, strict=False)
        close(fantasy(x).mean.flatten(), dense_answers(dense, x)[0], atol=1e-9)


@pytest.mark.parametrize("form", ["evaluated", "scaled", "from_repeated_mvn", "MultitaskKernel"])
def test_batches_of_test_points(form):
    (ours, dense), x = pair(form, noisy=False), random_points(GRID, 2, 4)
    posterior, (mean, covariance, _) = ours.eval()(x), dense_answers(dense, x[1])
    close(posterior.mean[1].flatten(), mean, atol=1e-9)
    close(posterior.covariance_matrix[1], covariance, atol=1e-9)


@pytest.mark.parametrize("form", ["from_batch_mvn", "from_independent_mvns", "MultitaskKernel"])
def test_several_outputs_at_a_size_that_no_dense_matrix_has(form, fast_path_only):
    grid = SparseGrid(7, 5, lower=0, upper=1)
    model = Model(form, SparseGridKernel, NoiselessLikelihood(), grid)
    ExactMarginalLogLikelihood(model.likelihood, model)(
        model(grid.points), model.train_targets
    ).backward()
    assert all(part.grad.isfinite().all() for part in model.parameters())
    if form in PREDICTING:
        close(model.eval()(grid.points[-3:]).mean, model.train_targets[-3:], atol=1e-9)


def test_eager_kernels_and_pickles_keep_the_structure(fast_path_only):
    (ours, dense), x = pair("scaled", noisy=False), random_points(GRID, 4)
    with settings.lazily_evaluate_kernels(False):
        close(ours.eval()(x).variance, dense_answers(dense, x)[1].diag(), rtol=1e-9)
    close(pickle.loads(pickle.dumps(ours))(x).variance, ours(x).variance)


def test_fit_and_analysis_see_through_from_batch_mvn():
    y = torch.stack([wave(GRID, GRID.points), GRID.points.sum(1).sin()], -1)
    batch = {"batch_shape": torch.Size([2])}
    kernel = ScaleKernel(SparseGridKernel(GRID, **batch), **batch)
    own, ready = BatchedOutputsGP(GRID, GRID.points, y), SparseGridGP(GRID, y, covar_module=kernel)
    fit(own), fit(ready)
    close(analysis.leave_one_out(own)[0], analysis.leave_one_out(ready)[0], atol=1e-6)
    with pytest.raises(TypeError, match="independent outputs"):
        analysis.leave_one_out(pair("MultitaskKernel", noisy=False)[0])


def test_what_gpytorch_is_left_to_do_is_announced():
    class Densifying(OwnGP):
        def forward(self, x):
            return Normal(self.mean_module(x), self.covar_module(x).to_dense())

    y = wave(GRID, GRID.points)
    with pytest.warns(PerformanceWarning, match="dense formulas"):
        Densifying(GRID, GRID.points, y).double().eval()(random_points(GRID, 2))
    model = pair("from_batch_mvn", noisy=True)[0]
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with (
        settings.max_cholesky_size(1),
        settings.fast_computations(log_prob=True),
        pytest.warns(PerformanceWarning, match="estimating"),
    ):
        mll(model(GRID.points), model.train_targets)


def test_equal_tasks_are_predicted_but_not_differentiated():
    (ours, dense), x = pair("MultitaskKernel", noisy=True), random_points(GRID, 2)
    for model in (ours, dense):
        model.kernels.task_covar_module.raw_var.data.zero_()
        model.likelihood.raw_task_noises.data.zero_()
    mean = ours.eval()(x).mean
    close(mean.flatten(), dense_answers(dense, x)[0], atol=1e-9)
    with pytest.raises(NotImplementedError, match="different variances"):
        mean.sum().backward()


def test_predicting_in_train_mode_warns():
    model = SparseGridGP(GRID, wave(GRID, GRID.points))
    for x in (random_points(GRID, 3), random_points(GRID, len(GRID))):
        with pytest.warns(GPInputWarning, match=r"model\.eval\(\)"):
            model(x)
    model(GRID.points.flip(0))
    with settings.prior_mode(True):
        model(random_points(GRID, 3))


def dense_leave_one_out(model):
    inputs, y = model.train_inputs[0], model.train_targets
    prior = model.forward(inputs)
    precision = prior.covariance_matrix.inverse()
    variance = 1 / precision.diagonal(dim1=-2, dim2=-1)
    errors = (precision @ (y - prior.mean)[..., None])[..., 0] * variance
    return torch.distributions.Normal(0, variance.sqrt()).log_prob(errors).mean(-1)


@pytest.mark.parametrize("variant", ["plain", "shuffled", "extra points", "batch"])
def test_the_leave_one_out_objective(variant, fast_path_only, monkeypatch):
    x = GRID.points[torch.randperm(len(GRID))] if variant == "shuffled" else GRID.points
    batch, y = (
        (BATCH, wave(GRID, x).expand(TASKS, -1)) if variant == "batch" else ({}, wave(GRID, x))
    )
    ours, dense = share_random_parameters(
        *(
            OwnGP(GRID, x, y, mean=ConstantMean(**batch), kernel=kernel(GRID, **batch)).double()
            for kernel in (SparseGridKernel, DenseMatern)
        )
    )
    if variant == "extra points":
        ours.eval()(new := random_points(GRID, 2))
        ours = ours.get_fantasy_model(new, wave(GRID, new)).train()
        dense.set_train_data(tuple(ours.train_inputs), ours.train_targets, strict=False)
    sizes, eye = [], torch.eye
    monkeypatch.setattr(torch, "eye", lambda n, *a, **k: sizes.append(n) or eye(n, *a, **k))
    objective = LeaveOneOutPseudoLikelihood(ours.likelihood, ours)
    value = objective(ours(*ours.train_inputs), ours.train_targets)
    assert max(sizes) < len(GRID)
    close_with_gradients(value, ours, dense_leave_one_out(dense), dense)


def test_the_leave_one_out_objective_refuses_failed_runs_and_several_outputs():
    y = wave(GRID, GRID.points)
    for targets in (y.index_fill(0, torch.tensor(4), torch.nan), torch.stack([y, y], 1)):
        model = SparseGridGP(GRID, targets, missing="ignore")
        with pytest.raises((ValueError, NotImplementedError), match="leave_one_out"):
            LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(GRID.points), targets)


def test_a_list_of_models(fast_path_only):
    (first, dense_first), (second, dense_second) = pair("scaled", False), pair("evaluated", True)
    models, x = gpytorch.models.IndependentModelList(first, second), random_points(GRID, 3)
    mll = gpytorch.mlls.SumMarginalLogLikelihood(models.likelihood, models)
    answers = [dense_answers(dense, x) for dense in (dense_first, dense_second)]
    with settings.fast_computations(log_prob=True):
        value = mll(models(*models.train_inputs), models.train_targets)
    close(value * 2 * len(GRID), answers[0][2] + answers[1][2], rtol=1e-10)
    for posterior, (mean, _, _) in zip(models.eval()(x, x), answers):
        close(posterior.mean, mean, atol=1e-10)


def test_a_variational_model_gets_an_ordinary_kernel():
    class Variational(gpytorch.models.ApproximateGP):
        def __init__(self, kernel):
            values = gpytorch.variational.CholeskyVariationalDistribution(
                len(GRID), mean_init_std=0
            )
            super().__init__(gpytorch.variational.VariationalStrategy(self, GRID.points, values))
            self.mean, self.kernel = plain(kernel, GRID)
            self.variational_strategy.variational_params_initialized.fill_(1)

        def forward(self, x):
            return Normal(self.mean(x), self.kernel(x))

    ours, dense = share_random_parameters(
        *(Variational(k).double() for k in (SparseGridKernel, DenseMatern))
    )
    x = random_points(GRID, 4)
    close_with_gradients(ours(x).mean, ours, dense(x).mean, dense)


def test_a_learned_map_of_the_inputs_is_refused():
    class Warping(OwnGP):
        def forward(self, x):
            return super().forward(x * self.mean_module.constant.exp())

    model = Warping(GRID, GRID.points, wave(GRID, GRID.points))
    with pytest.raises(ValueError, match="require gradients"):
        model.likelihood(model(GRID.points)).log_prob(model.train_targets)


def test_when_no_caller_is_found(monkeypatch):
    y, x = wave(GRID, GRID.points), random_points(GRID, 3)
    model, evaluating = (cls(GRID, GRID.points, y).double() for cls in (OwnGP, EvaluatingGP))
    objective = LeaveOneOutPseudoLikelihood(model.likelihood, model)
    value, mean = objective(model(GRID.points), y), model.eval()(x).mean
    monkeypatch.setattr(_callers, "_locals_of", lambda function: None)
    monkeypatch.setattr(likelihoods, "leave_one_out_objective_is_asking", lambda: False)
    with pytest.raises(RuntimeError, match="gpsparse does not predict outside"):
        model(x)
    close(evaluating.eval()(x).mean, mean, atol=1e-8)
    close(objective(model.train()(GRID.points), y), value, rtol=1e-9)
