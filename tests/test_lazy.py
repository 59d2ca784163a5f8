import inspect
import subprocess
import sys
from importlib import import_module, resources
from pathlib import Path

import pytest

import jtraffic as jt

_DESCRIBE = """
import sys
import jtraffic as jt
from jtraffic.cli import main
jt.stats.to_slots(jt.read_trace(sys.argv[1]))
main(["describe", sys.argv[1]], standalone_mode=False)
print(dir(jt.plots), sorted({"jax", "matplotlib"} & set(sys.modules)))
"""


def test_reading_and_describing_import_no_jax():
    capture = resources.files("jtraffic.data") / "openarena.csv.gz"
    output = subprocess.check_output([sys.executable, "-c", _DESCRIBE, str(capture)], text=True)
    assert "Hurst" in output
    assert output.endswith("'variance_time'] []\n")


def test_a_default_fit_imports_neither_optax_nor_the_other_families_before_it_needs_them():
    heavy = "{'optax', 'jtraffic.models.markov.arrivals', 'jtraffic.models.scene'}"
    modules = "sys, jtraffic.fitting.fit, jtraffic.fitting.default.source.model"
    program = f"import {modules}; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_a_plan_for_a_model_imports_no_polars():
    program = "import sys, jtraffic.evaluation.dimension.horizon; print('polars' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_a_submodule_does_not_hide_the_function_of_its_name():
    vars(jt.stats).pop("correlation", None)
    jt.stats.correlation = import_module("jtraffic.stats.correlation")  # as the first import of the module does
    assert inspect.isfunction(jt.stats.correlation)


@pytest.mark.parametrize("namespace", [jt, jt.stats, jt.plots])
def test_every_public_name_loads_and_is_shown_to_type_checkers(namespace):
    source = Path(namespace.__file__).with_suffix(".pyi").read_text()
    for name in namespace.__all__:
        assert getattr(namespace, name).__name__.endswith(name)
        assert f"import {name} as {name}\n" in source
    assert not hasattr(namespace, "absent")
