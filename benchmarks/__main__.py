"""Run every timing, each in a process of its own: ``python -m benchmarks``."""

import subprocess
import sys

for name in ("smc", "nuts", "kernels", "gradients", "scale", "policy_models", "svar"):
    print(f"\n## benchmarks.{name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
