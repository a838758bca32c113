"""workflow/envs/programs.yaml."""

import pytest

from tests.studies import NBCAL, ROOT, run
from tests.tools import require


@pytest.mark.slow
def test_the_environment_runs_the_examples_that_call_programs(tmp_path):
    require("micromamba")
    prefix, file = tmp_path / "programs", ROOT / "workflow" / "envs" / "programs.yaml"
    run("micromamba", "create", "--yes", "--quiet", "--prefix", prefix, "--file", file)
    inside = ["micromamba", "run", "--prefix", prefix]
    for example, program in {"circuit": "ngspice", "falling_drag": "gfortran"}.items():
        assert run(*inside, "sh", "-c", f"command -v {program}").strip() == str(prefix / "bin" / program)
        run(*NBCAL, "init", tmp_path / example, "--example", example)
        run(*inside, *NBCAL, "check", tmp_path / example / "study.yaml")  # Exits 2 if its first run fails.
