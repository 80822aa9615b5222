"""Run every timing, each in a process of its own: ``python -m benchmarks``."""

import subprocess
import sys

NAMES = "waiting smc nuts bounds kernels scale likelihood policy_models race svar"

for name in NAMES.split():
    print(f"\n## benchmarks.{name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
