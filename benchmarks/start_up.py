"""Where a run of the command spends its time, with its compilation cache empty and filled."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxsurv as js
from benchmarks import timing

# JAX is imported ahead of the command, to listen to it; so the cache is named here as the command would name it.
_LISTENING = """
import atexit, collections, json, sys, jax
spent = collections.Counter()
def listen(name, seconds, **_): spent[name.split("/")[-1]] += seconds
jax.monitoring.register_event_duration_secs_listener(listen)
atexit.register(lambda: print(json.dumps(spent), file=sys.stderr))
from jaxsurv.cli import main
main()
"""


def _run(arguments: list[str], environment: dict[str, str]) -> tuple[float, str]:
    begin = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True)
    return time.perf_counter() - begin, done.stderr


def main() -> None:
    print("\nThe command: `jaxsurv sensitivity` on 800 rows")
    with tempfile.TemporaryDirectory() as folder:
        js.datasets.trial().to_csv(data := Path(folder, "trial.csv"), index=False)
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        timing.row("--help", _run(["-m", "jaxsurv", "--help"], environment)[0])
        command = [
            "-c",
            _LISTENING,
            "sensitivity",
            str(data),
            "--formula",
            "Surv(time, event) ~ arm + age",
            "--applies-to",
            "arm",
            "--end",
            "end",
        ]
        for state in ("empty", "filled"):
            seconds, said = _run(command, environment)
            spent = json.loads(said.splitlines()[-1])["backend_compile_duration"]
            timing.row(f"with its cache {state}", seconds, f"{spent / seconds:.0%} of it compiling or loading programs")
