"""The `tsprop` command: options to calls, and errors to one message."""

import os
import warnings
from collections.abc import Sequence

import click
import jax

import tsprop_jax
from tsprop_jax._cli import console, demo, evaluating, scoring, training
from tsprop_jax._runtime import store
from tsprop_jax.logs import LogError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(tsprop_jax.__version__, prog_name="tsprop")
def tsprop() -> None:
    """Exact propensities for Thompson sampling: score logs, then evaluate, fit and learn policies from them."""


for _command in (
    demo.demo,
    scoring.show,
    scoring.score,
    evaluating.evaluate,
    evaluating.check,
    training.fit,
    training.learn,
):
    tsprop.add_command(_command)


def keep_compilations() -> None:
    """Gives JAX's own cache a place too, for accelerators and for the training step."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := store.folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))


def run(arguments: Sequence[str] | None = None) -> int:
    """The exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = console.warner()
        warnings.filterwarnings("ignore", ".*missed the promised accuracy")  # each such row gets an error of its own
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            return tsprop.main(arguments, "tsprop", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message(), err=True)
            return 2
        except click.ClickException as error:
            message, status = error.format_message(), error.exit_code
        except click.Abort:
            message, status = "interrupted", 130
        except LogError as error:
            message, status = str(error), 1
        except OSError as error:
            message, status = f"{error.filename}: {error.strerror}" if error.filename else str(error), 1
        except MemoryError:
            message, status = "out of memory", 1
    console.note(f"error: {message}")
    return status
