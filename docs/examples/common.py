"""The command line and the figure files that the replication scripts share."""

import argparse
from pathlib import Path


def arguments(description, lyall=None):
    """Read the options. `lyall` is "required" or "optional" where the path is taken."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument(
        "--output", type=Path, default=Path(), help="folder for figures"
    )
    if lyall:
        count = {"required": None, "optional": "?"}[lyall]
        parser.add_argument("lyall", nargs=count, help="path of the Lyall CSV file")
    return parser.parse_args()


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Saved {name}.png")
