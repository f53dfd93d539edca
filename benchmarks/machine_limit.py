"""How near the γ sweep comes to the arithmetic that it cannot do without, at this machine's own rates."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import timing
from benchmarks.gamma_sweep import simulated_trial, sweep
from jaxsurv.core import _estimator
from jaxsurv.runtime import compiled, on_device
from jaxsurv.runtime._chunks import workers

_SIDE, _EXPONENTIALS, _REPEATS = 1000, 2**12, 2000


@compiled(effort="most")
def _product(matrix: Any) -> Any:
    return matrix @ matrix


@compiled(effort="most")
def _exponentials(values: Any) -> Any:
    return jax.lax.fori_loop(0, _REPEATS, lambda _, each: jnp.exp(-each), values)


def _on_every_core(function: Any, calls: list[Any]) -> float:
    """Seconds for all these calls."""
    with ThreadPoolExecutor(workers()) as threads:
        return timing.warm(lambda: list(threads.map(lambda call: jax.block_until_ready(function(call)), calls)))[1]


def main() -> None:
    data, fit = simulated_trial(), _estimator.analyse_batch
    spy = mock.Mock(wraps=fit)
    with mock.patch.object(_estimator, "analyse_batch", spy):
        sweep(data)
    iterations = np.array([fit(*call.args, **call.kwargs).detail.iterations for call in spy.call_args_list])
    terms, evaluations = spy.call_args.args[0].matrix.shape[1], int(iterations.sum())
    print(f"\nThe γ sweep against the machine: {iterations.size:,} fits, {evaluations:,} likelihood evaluations")
    timing.row("the whole sweep", whole := timing.warm(lambda: sweep(data), repeats=30)[1])
    fits = _on_every_core(lambda call: fit(*call.args, **call.kwargs), spy.call_args_list)
    timing.row("its Cox fits alone", fits)

    random = np.random.default_rng(0)
    flop = _on_every_core(_product, [on_device(random.random((_SIDE, _SIDE)))] * 8) / (8 * 2 * _SIDE**3)
    exponential = _on_every_core(_exponentials, [on_device(random.random(_EXPONENTIALS))] * 8)
    exponential /= 8 * _EXPONENTIALS * _REPEATS
    # For each row: its predictor, its share of the risk sets' sums, and its share of the information's triangle.
    flops = 2 * terms + 2 * (terms + 1) + (terms + 1) * (terms + 2)
    limit = evaluations * len(data) * (exponential + flops * flop)
    rates = f"at {1e-9 / flop:.0f} GFLOP and {1e-6 / exponential:,.0f} million exponentials a second"
    timing.row(f"one exponential and {flops} operations a row", limit, rates)
    timing.ratio("  the sweep, against that limit", whole, limit)
