"""Work that other threads do while the analyses wait for the compiler."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.estimators.standard import cox
from jaxsurv.report._analyses import independent_analysis
from jaxsurv.report._document import Picture
from jaxsurv.report._letter import Comparison
from jaxsurv.report._trial import Trial


def _compile_for_the_sections(trial: Trial) -> None:
    """Only the compiled programs are kept. Whatever goes wrong here is met again, and reported, by the sections."""
    model = trial.plan.model
    with gathering_warnings(), contextlib.suppress(DataError):
        independent_analysis(trial).curves(model.arm)
        cox(model.formula, trial.frame, ties=model.ties).check_ph()


def _draw_survival(trial: Trial) -> tuple[Picture, list[str]]:
    with gathering_warnings() as said:
        axes = trial.curves.plot(level=trial.plan.model.confidence)
        axes.set_xlabel(trial.time_label)
        return Picture.of(axes), said


@contextlib.contextmanager
def working_ahead(comparisons: list[Comparison], one_shape: bool) -> Iterator[None]:
    """Give each comparison its Kaplan-Meier picture. Matplotlib is for one thread at a time, so draw nothing within.

    If the comparisons have `one_shape`, the smallest one's programs serve all, and are compiled too.
    """
    trials = [each.trial for each in comparisons if each.trial and each.trial.dropout.any() and not each.trial.shaped]
    tipped = [each for each in trials if each.plan.engine == "analytic" and each.plan.analyses.tipping_point]
    # Reading a formula sets and restores the warning filters, which two threads at once can leave wrong.
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as compiler, ThreadPoolExecutor(1) as painter:
        if tipped and one_shape:
            compiler.submit(_compile_for_the_sections, min(tipped, key=lambda each: len(each.sample)))
        for each in comparisons:
            if each.trial and each.trial.has_survival_curves:
                each.survival = painter.submit(contextvars.copy_context().run, _draw_survival, each.trial)
        try:
            yield
        except BaseException:
            painter.shutdown(cancel_futures=True)
            raise
