"""Install dgfrac outside the checkout, from a wheel and from a git URL, and use it as users do.

The wheel holds the working tree, and the git URL gives the last commit.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from environment import CHECKOUT, create, extras_with_dolfinx, install, require_tools


def run(*command: str | Path, folder: Path) -> str:
    """Return a command's output, or show it and stop if the command fails."""
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}Failed: {' '.join(map(str, command))}")
    return done.stdout


def built_wheel(python: Path, folder: Path) -> Path:
    """Build from a copy, so that leftovers of an earlier build cannot get in."""
    listing = run("git", "ls-files", "-z", "-co", "--exclude-standard", folder=CHECKOUT)
    for name in listing.split("\0"):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ".", folder=folder)
    (wheel,) = folder.glob("dist/*.whl")
    return wheel


def use(venv: Path, folder: Path) -> None:
    python, dgfrac = venv / "bin" / "python", venv / "bin" / "dgfrac"
    location = run(python, "-c", "import dgfrac; print(dgfrac.__file__)", folder=folder).strip()
    if not Path(location).is_relative_to(venv):
        sys.exit(f"dgfrac was imported from {location}, not from the new installation.")

    readme = (CHECKOUT / "README.md").read_text(encoding="utf-8")
    if not (example := re.search(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)):
        sys.exit("README.md has no Python example.")
    (folder / "readme.py").write_text(example[1], encoding="utf-8")
    run(python, "readme.py", folder=folder)
    print("  solved the README's example", flush=True)

    listed = run(dgfrac, "example", folder=folder).partition("\n\n")[0]
    names = [line.split()[0] for line in listed.splitlines()]
    expected = [path.stem for path in CHECKOUT.glob("dgfrac/cases/starters/*.toml")]
    if sorted(names) != sorted(expected):
        sys.exit(f"The installation lists the starters {names}, but the checkout has {expected}.")
    for name in names:
        run(dgfrac, "example", name, folder=folder)
        run(dgfrac, "run", f"{name}.toml", "--out", name, folder=folder)
        if not (folder / name / "summary.json").is_file():
            sys.exit(f"The starter case {name} wrote no summary.json.")
        print(f"  ran the starter case {name}", flush=True)


def main() -> None:
    require_tools()
    for route in ("a wheel", "a git URL"):
        print(f"Installing from {route}", flush=True)
        with tempfile.TemporaryDirectory(prefix="dgfrac-install-") as scratch:
            folder = Path(scratch).resolve()
            venv = folder / "venv"
            create(venv)
            if route == "a wheel":
                url = built_wheel(venv / "bin" / "python", folder / "source").as_uri()
            else:
                # The pip that comes with Python 3.12 refuses a git URL without a host.
                url = CHECKOUT.as_uri().replace("file://", "git+file://localhost", 1)
            install(venv, f"dgfrac{extras_with_dolfinx([])} @ {url}")
            use(venv, folder)
    print("Both installations work.")


if __name__ == "__main__":
    main()
