"""One self-contained page of an evaluation's results."""

from importlib import resources
from pathlib import Path
from typing import NamedTuple

import tsprop_jax
from tsprop_jax._cli import charts, console
from tsprop_jax.logs._evaluation import Results
from tsprop_jax.logs._files.writing import atomic


class Described(NamedTuple):
    name: str
    meaning: str


ESTIMATORS = {
    "ips": Described("IPS", "The mean of weight times reward. Unbiased, and often the noisiest."),
    "snips": Described("SNIPS", "IPS divided by the mean weight. Slightly biased in small logs, and steadier."),
    "beta_ips": Described("beta-IPS", "IPS around the baseline reward that makes it steadiest. A good first choice."),
    "clipped_ips": Described("clipped IPS", "IPS with large weights cut. The interval leaves out the bias of the cut."),
    "direct": Described(
        "direct method", "What a simple reward model predicts. The interval leaves out the model's error."
    ),
    "doubly_robust": Described("doubly robust", "The direct method, corrected by IPS on the model's mistakes."),
    "normalised_doubly_robust": Described(
        "normalised doubly robust", "The same, with the correction divided by the mean weight."
    ),
}


def write_report(path: Path, log_name: str, results: Results) -> None:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    page = template.render(
        results=results,
        log_name=log_name,
        estimators=ESTIMATORS,
        charts=charts,
        cells=console.estimate_cells,
        header=console.estimate_header(results.confidence),
        version=tsprop_jax.__version__,
    )
    with atomic(path) as temporary:
        temporary.write_text(page, "utf-8", "backslashreplace")
