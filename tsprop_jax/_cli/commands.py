"""The `tsprop` command: options to calls, and errors to one message."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click
import jax

import tsprop_jax
from tsprop_jax._cli import demo, jobs
from tsprop_jax._runtime import store
from tsprop_jax._tables.wording import in_the_command
from tsprop_jax.logs import LogError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(tsprop_jax.__version__, prog_name="tsprop")
def tsprop() -> None:
    """Exact propensities for Thompson sampling: score logs, then evaluate, fit and learn policies from them."""


for _command in demo.demo, jobs.show, jobs.score, jobs.replay, jobs.evaluate, jobs.check, jobs.fit, jobs.learn:
    tsprop.add_command(_command)


def _warner() -> Callable[..., None]:
    """A `warnings.showwarning` that says each thing once."""
    said = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            jobs.note(f"warning: {message}")

    return show


def keep_compilations() -> None:
    """Gives JAX's own cache a place too, for accelerators."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := store.folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))


def run(arguments: Sequence[str] | None = None) -> int:
    """The exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _warner()
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        token = in_the_command.set(True)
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
        finally:
            in_the_command.reset(token)
    jobs.note(f"error: {message}")
    return status
