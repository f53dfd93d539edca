"""What the analyses of competing risks share."""

from jaxsurv.data import Sample


def describe_cause(sample: Sample, number: int, others: str) -> tuple[str, ...]:
    """The note that names the cause under study, and says what becomes of any others. `Surv()` has none."""
    if not sample.causes:
        return ()
    return (
        f"The event is {sample.outcome.event} = {sample.causes[number - 1]!r}.{f' {others}' * (len(sample.causes) > 1)}",
    )
