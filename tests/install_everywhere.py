"""Install the wheel, the sdist and a git URL outside the checkout, and run `kst compare`."""

import subprocess
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent

with tempfile.TemporaryDirectory() as folder:
    subprocess.run(["uv", "build", "--quiet", "--out-dir", folder, CHECKOUT], check=True)
    built = [path.as_uri() for kind in ("*.whl", "*.tar.gz") for path in Path(folder).glob(kind)]
    assert len(built) == 2
    for number, source in enumerate([*built, f"git+{CHECKOUT.as_uri()}"]):
        home = Path(folder, str(number))
        subprocess.run(["uv", "venv", "--quiet", home], check=True)
        subprocess.run(
            ["uv", "pip", "install", "-q", "-p", home, f"kst-sde[plot] @ {source}"], check=True
        )
        subprocess.run([home / "bin" / "kst", "compare"], cwd=home, check=True)
        assert (home / "compare.png").stat().st_size
