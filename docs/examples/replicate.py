"""Reproduce the 2016 version of Hazlett (2020); Lyall's example if given the data."""

import subprocess
import sys
from pathlib import Path

from common import arguments

options = arguments(__doc__, lyall="optional")
for script in sorted(Path(__file__).parent.glob("paper_*.py")):
    print(f"\n{script.name}", flush=True)
    command = [sys.executable, script, "--output", options.output]
    command += ["--quick"] * options.quick
    if script.stem.endswith("lyall"):
        if options.lyall is None:
            print("Skipped: give the path of the Lyall data as an argument.")
            continue
        command.append(options.lyall)
    subprocess.run(command, check=True)
