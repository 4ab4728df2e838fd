"""Where the project, its earlier releases and the reference data are. This imports nothing of the package."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("FLEET_DATA", ROOT.parent / "shared" / "data"))
FLIGHTS = [DATA / "c172-flights" / f"flight-{number:02d}.csv.gz" for number in range(1, 13)]
SUMMER, WINTER = (DATA / "wind-turbines" / f"{season}.csv.gz" for season in ("summer", "winter"))


def check_out(commit: str, directory: Path) -> Path:
    """An earlier release's package, which `python -m monitor` runs when it is started in ``directory``."""
    directory.mkdir()
    archive = subprocess.run(["git", "archive", commit, "monitor"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
    return directory
