"""Run every experiment in this folder, one after another, and print what each printed and how long it took."""

import subprocess
import sys
import time
from pathlib import Path

NOT_EXPERIMENTS = {"public_traces.py", "run_all.py", "source_fits.py"}  # the last checks our fitters, and no paper


def main() -> None:
    scripts = sorted(path for path in Path(__file__).parent.glob("*.py") if path.name not in NOT_EXPERIMENTS)
    seconds, failed = {}, []
    for script in scripts:
        print(f"## {script.name}\n", flush=True)
        start = time.perf_counter()
        if subprocess.run([sys.executable, script], check=False).returncode:
            failed.append(script.name)
        seconds[script.name] = time.perf_counter() - start
        print()
    print("| script | seconds |\n|---|---|")
    for name, taken in (seconds | {"all": sum(seconds.values())}).items():
        print(f"| {name}{' (failed)' if name in failed else ''} | {taken:.0f} |")
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
