"""Jackson et al. 2014, Section 5."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurv.numerics import Derivatives, newton
from jaxsurv.simulation import generators
from jaxsurv.simulation._design import Design
from jaxsurv.simulation._study import Study
from jaxsurv.simulation.methods import Cox, GammaImputation
from jaxsurv.simulation.papers.comparison import Cell, Experiment, cell

_SHARES, _RATES, _DROPOUT, _END = np.array([0.5, 0.3, 0.2]), np.array([0.03, 0.05, 0.09]), 0.3, 3.0


def generate(key: Array, gamma: Array) -> dict[str, Array]:
    """Draw 1,000 subjects in three categories, whose hazard is multiplied by exp γ when they drop out."""
    keys = jax.random.split(key, 3)
    level = jnp.sum(jax.random.uniform(keys[0], (1000, 1)) > np.cumsum(_SHARES)[:2], axis=1)
    dropout = generators.proportional_times(keys[1], jnp.full(1000, np.log(_DROPOUT)))
    failure = generators.shift_after(generators.proportional_times(keys[2], jnp.log(_RATES)[level]), dropout, gamma)
    return generators.observe(failure, dropout, _END) | {"covariates": jnp.eye(3)[level, 1:], "gamma": gamma}


@jax.jit
def true_coefficients(gamma: ArrayLike) -> Array:
    """Return the limit of the Cox model with no dropout: the maximum of its expected likelihood, by quadrature."""
    time = _END * np.linspace(0, 1, 2001)[:, None] ** 2
    later, leaving = _RATES * jnp.exp(gamma), _RATES + _DROPOUT
    stayed = jnp.exp(-leaving * time)
    survival = _SHARES * (stayed + _DROPOUT * (jnp.exp(-later * time) - stayed) / (leaving - later))
    events, at_risk = survival[:-1] - survival[1:], (survival[:-1] + survival[1:]) / 2

    def expected(beta: Array) -> Array:
        full = jnp.append(0.0, beta)
        return events.sum(axis=0) @ full - events.sum(axis=1) @ jnp.log(at_risk @ jnp.exp(full))

    def derivatives(beta: Array) -> Derivatives:
        return Derivatives(expected(beta), jax.grad(expected)(beta), -jax.hessian(expected)(beta))

    return newton(derivatives, jnp.zeros(2), jnp.float64(1)).estimate


def truth(gamma: float) -> dict[str, float]:
    """Return the two log hazard ratios."""
    return dict(zip(("first", "second"), true_coefficients(gamma).tolist(), strict=True))


def _cells(study: Study) -> Iterator[Cell]:
    values = study._values.copy()
    values[..., 2] = np.inf  # the paper's intervals are ±1.96 standard errors
    normal = dataclasses.replace(study, _values=values).summary().to_dict("records")
    for row, with_t in zip(normal, study.summary().to_dict("records"), strict=True):
        place = "III", f"γ = {row['gamma']:g}", row["method"]
        yield cell(row, *place, f"{row['estimand']} bias", "bias")
        yield cell(row, *place, f"{row['estimand']} coverage", "coverage")
        if row["method"] == "MI":
            yield cell(with_t, "III", place[1], "MI, t interval", f"{row['estimand']} coverage", "coverage")


def experiments() -> list[Experiment]:
    """Return the experiment of Table III. About 90 events are expected, give or take 9, so 160 bounds them."""
    design = Design(generate, truth, {"gamma": [float(gamma) for gamma in range(-2, 6)]}, "Jackson 2014")
    published = GammaImputation(m=10, ties="breslow", most_events=160, tail="zero", proportional=True)
    methods = {"MI": published, "IC": Cox(ties="breslow")}
    return [Experiment(("III",), design, methods, 1000, _cells)]
