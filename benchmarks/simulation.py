"""Jackson 2014's Table III: 8 γ × 1,000 replicates × 10 imputations of 1,000 subjects."""

from benchmarks import timing
from jaxsurv.simulation import run
from jaxsurv.simulation.papers import jackson2014


def main() -> None:
    (study,) = jackson2014.experiments()
    print("\nJackson 2014, Table III")
    first, small = timing.warm(lambda: run(study.design, study.methods, 50, progress=False), 1)
    whole = timing.warm(lambda: run(study.design, study.methods, 1000, progress=False).summary(), 1)[1]
    timing.row("jaxsurv, warm", whole, timing.compiling(first, small))
    if not (peer := timing.run_r("simulation.R")):
        print("  R cannot load InformativeCensoring, so it is not compared.")
        return
    timing.row("R InformativeCensoring", 8000 * peer["replicate"], "scaled up from 3 replicates")
    timing.ratio("  warm, against InformativeCensoring", 8000 * peer["replicate"], whole)
