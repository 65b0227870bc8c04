import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent


def test_botorch_is_not_imported_in_this_process():
    assert "botorch" not in sys.modules


def test_with_botorch_imported():
    files = [*TESTS.glob("botorch_*checks.py"), "models/test_gp.py", "models/test_forwards.py"]
    files += ["models/test_kernel.py", "models/test_life_cycle.py", "inference/test_noisy.py"]
    command = [sys.executable, "-m", "pytest", "-q", "-n0", *(TESTS / name for name in files)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=TESTS.parent)
    assert run.returncode == 0, run.stdout + run.stderr
