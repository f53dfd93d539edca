"""Hsu's two studies at 100 replicates, by a new process, beside the last release."""

from benchmarks.first_run import compare


def main() -> None:
    print("\n`jaxsurv reproduce`, with 100 replicates")
    for paper in ("hsu2006", "hsu2015"):
        compare(paper, ["-m", "jaxsurv", "reproduce", paper, "--replicates", "100"], 1)
