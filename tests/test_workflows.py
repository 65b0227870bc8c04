"""Each row of the manual's table of workflows, and the test that runs it."""

import re
from pathlib import Path

TESTS = Path(__file__).parent
# The start of a row, and its test.
ROWS = {
    "GPyTorch: `ExactMarginalLogL": "models/test_gp.py::test_every_setting_gives_the_exact_answer",
    "A `forward` that evaluates,": (
        "models/test_forwards.py::test_predictions_are_exact_and_never_stale"
    ),
    "`lazily_evaluate_kernels(Fal": (
        "models/test_forwards.py::test_eager_kernels_and_pickles_keep_the_structure"
    ),
    "`from_batch_mvn`, `from_repe": (
        "models/test_forwards.py::test_several_outputs_at_a_size_that_no_dense_matrix_has"
    ),
    "`from_independent_mvns`": "models/test_forwards.py::test_the_likelihood_is_exact",
    "`IndependentModelList`": "models/test_forwards.py::test_a_list_of_models",
    "`get_fantasy_model`": "models/test_gp.py::test_batches_of_fantasies",
    "`LeaveOneOutPseudoLikelihood": "models/test_forwards.py::test_the_leave_one_out_objective",
    "`LeaveOneOutPseudoLikelihood` with": (
        "models/test_forwards.py::"
        "test_the_leave_one_out_objective_refuses_failed_runs_and_several_outputs"
    ),
    "Predicting in train mode": "models/test_forwards.py::test_predicting_in_train_mode_warns",
    "`observation_nan_policy`": "models/test_gp.py::test_gpytorchs_nan_policy_is_refused",
    "A learned map of the inputs,": (
        "models/test_forwards.py::test_a_learned_map_of_the_inputs_is_refused"
    ),
    "Sums and products of kernels": "models/test_gp.py::test_sums_and_products",
    "A `forward` that calls `to_d": (
        "models/test_forwards.py::test_what_gpytorch_is_left_to_do_is_announced"
    ),
    "Variational models": (
        "models/test_forwards.py::test_a_variational_model_gets_an_ordinary_kernel"
    ),
    "Pyro: NUTS, `pyro_load_from_": (
        "models/test_pyro.py::test_the_tutorial_from_sampling_to_reloading"
    ),
    "BoTorch: `fit_gpytorch_mll`": "with_botorch/test_workflows.py::test_fit_gpytorch_mll",
    "`posterior` with `observatio": "with_botorch/test_workflows.py::test_noise_in_posteriors",
    "`condition_on_observations`": "with_botorch/test_workflows.py::test_noise_in_new_observations",
    "`fantasize`": "with_botorch/test_workflows.py::test_noise_in_fantasies",
    "Expected improvement, knowle": (
        "with_botorch/test_workflows.py::test_acquisition_functions_and_their_gradients"
    ),
    "`optimize_acqf`, `Normalize`": (
        "with_botorch/test_models.py::test_fitting_and_optimising_at_30_000_points"
    ),
    "`ModelListGP`": "with_botorch/test_workflows.py::test_a_list_of_models",
    "`draw_matheron_paths`": (
        "with_botorch/test_paths.py::test_paths_pass_through_the_data_with_the_models_spread"
    ),
    "`batch_cross_validation`": "with_botorch/test_workflows.py::test_cross_validation",
    "torch: `autograd`, to any or": (
        "models/test_derivatives.py::test_mixed_derivatives_in_points_and_hyperparameters"
    ),
    "Derivatives at a design poin": "models/test_derivatives.py::test_derivatives_at_a_run",
    "`torch.compile`": (
        "models/test_derivatives.py::test_compile_follows_new_points_and_hyperparameters"
    ),
    "`torch.func`, forward mode": (
        "models/test_derivatives.py::test_transforms_are_refused_with_a_way_out"
    ),
    "`torch.export`, `torch.jit.t": (
        "models/test_derivatives.py::test_transforms_are_refused_with_a_way_out"
    ),
    "pandas tables and masked arr": "test_checks.py::test_masked_means_absent",
    "Points that went through a C": (
        "grids/test_matching.py::test_text_gives_back_the_original_design"
    ),
    "Threads": "models/test_threads.py::test_a_shared_model",
}


def test_every_row_has_a_test():
    page = (TESTS.parent / "docs" / "gpytorch.md").read_text()
    rows = re.findall(r"^\| (.+?) \|", page.split("\n## ")[1], re.MULTILINE)[1:]
    for row, (start, test) in zip(rows, ROWS.items(), strict=True):
        file, name = test.split("::")
        assert row.startswith(start)
        assert f"\ndef {name}(" in (TESTS / file).read_text(), test
