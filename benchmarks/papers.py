"""The papers' studies, by a new process, beside the last release."""

from benchmarks.first_run import compare


def main() -> None:
    print("\n`jaxsurv reproduce`")
    compare("jackson2014", ["-m", "jaxsurv", "reproduce", "jackson2014"], 1)
    for paper in ("hsu2006", "hsu2015"):
        compare(f"{paper}, 100 replicates", ["-m", "jaxsurv", "reproduce", paper, "--replicates", "100"], 1)
