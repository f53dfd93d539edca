"""A design with known answers, importable by other processes."""

import os
import signal
import time
from pathlib import Path

import jax
import numpy as np

import jaxsurv as js


def generate(key, mean, n):
    return {"y": mean + jax.random.normal(key, (n,))}


def average(key, data):
    return data["y"].mean(), data["y"].std(ddof=1) / data["y"].size ** 0.5, data["y"].size - 1


def noisy(key, data):
    return data["y"].mean() + jax.random.normal(key) / data["y"].size ** 0.5, None


def fatal(key, data):
    """Kills its own process the first time that it meets a rare data set, if a file says so."""
    if float(data["y"][0]) > 2.5 and (order := Path(os.environ.get("TOY_KILL", "no such file"))).exists():
        order.unlink()
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGKILL)
    return np.median(data["y"]), None


DESIGN = js.simulation.Design(generate, lambda mean, n: {"mean": mean}, {"mean": [0.0, 0.5], "n": [9]})
METHODS = {"average": average, "noisy": noisy}
WITH_FATAL = METHODS | {"median": js.simulation.plain(fatal)}
