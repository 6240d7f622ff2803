import nbclient
import nbformat
import pytest

from notebooks import experiments
from tests.shared import ROOT


def test_the_papers_estimators_converge_to_the_simulated_truth():
    result = experiments.paper_experiment(40_000)
    for estimates in result.estimates.values():
        assert estimates[-1].lower < result.truth < estimates[-1].upper < estimates[-1].lower + 0.08


@pytest.mark.parametrize(
    "name, words",
    [
        ("paper_experiment", "true value"),
        ("first_use", "rows agree"),
        pytest.param("learning_curve", "of the gap", marks=pytest.mark.thorough),
    ],
)
def test_notebooks_run_at_a_small_size(name, words):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    (size,) = (cell for cell in notebook.cells if cell.source.startswith("N_ROWS"))
    size.source = "N_ROWS = 4000"
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": ROOT / "notebooks"}}).execute()
    assert words in str([cell.get("outputs") for cell in notebook.cells])
