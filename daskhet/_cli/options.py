"""Options that several subcommands share."""

from collections.abc import Callable
from typing import Any

import click


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that `ReadOptions.take_from` picks out of a command's keywords."""
    options = [
        click.option("--delimiter", metavar="CHAR", help="What separates cells: a character, 'tab' or 'space'."),
        click.option("--decimal", metavar="MARK", help="The decimal mark, '.' or ','."),
        click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
        click.option("--skip-rows", type=click.IntRange(0), metavar="N", help="The lines above the header."),
        click.option("--missing", multiple=True, metavar="TEXT", help="One more missing value, such as -999."),
        click.option("--not-missing", multiple=True, metavar="TEXT", help="Text such as NA that is a real level."),
        click.option("--day-first/--month-first", default=None, help="How to read a date such as 01/02/2023."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


scheduler_option = click.option(
    "--scheduler", metavar="WHERE", help="threads (the default), synchronous, or an address: tcp://host:8786."
)
progress_option = click.option(
    "--progress/--no-progress",
    default=None,
    callback=lambda _, __, shown: "auto" if shown is None else shown,
    help="Show progress. By default, only for long work in a terminal.",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
temp_dir_option = click.option("--temp-dir", metavar="PATH", help="The folder for temporary files.")


def is_store_name(path: str) -> bool:
    return path.rstrip("/\\").lower().endswith(".zarr")
