import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "lpafit",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("lpafit")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real censuses. They are other people's, so they are not in the repository."""
    folder = os.environ.get("LPAFIT_DATA")
    if not folder:
        pytest.skip("LPAFIT_DATA does not name a folder with the real censuses")
    return Path(folder)


@pytest.fixture
def run(capsys):
    """Run the lpafit program in this process; gives (status, standard output, standard error)."""
    from lpafit.cli.app import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run
