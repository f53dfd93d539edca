"""The `jaxsurv` command. Nothing heavy is imported until a command runs."""

from jaxsurv.cli._main import main

__all__ = ["main"]
