"""An FMU against FMI 2.0.5, and what a build that fails leaves behind."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import fmpy
import fmpy.logging
import numpy as np
import psutil
import pytest
from fmpy import fmi2
from fmpy.fmi1 import FMICallException

import gpsample as gs
from exported import STRICT, case, told
from gpsample.io.export.formats.compiler import library_path

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")]
# FMPy's copy of the standard's header has this macro changed, so as to add no prefix.
PREFIXING = """
#ifdef FMI2_FUNCTION_PREFIX
#define PASTE(a, b) a##b
#define EXPAND_AND_PASTE(a, b) PASTE(a, b)
#define fmi2FullName(name) EXPAND_AND_PASTE(FMI2_FUNCTION_PREFIX, name)
#else
#define fmi2FullName(name) name
#endif
"""
TWO_UNITS = """
#include <stdio.h>
#include "fmi2FunctionTypes.h"
#define RUN(prefix, guid) { \\
    extern fmi2InstantiateTYPE prefix##fmi2Instantiate; \\
    extern fmi2SetRealTYPE prefix##fmi2SetReal; \\
    extern fmi2GetRealTYPE prefix##fmi2GetReal; \\
    fmi2Component unit = prefix##fmi2Instantiate("u", fmi2CoSimulation, guid, "", 0, 0, 0); \\
    fmi2ValueReference input = 0, output = 1; \\
    double x = 0.5, y; \\
    prefix##fmi2SetReal(unit, &input, 1, &x); \\
    prefix##fmi2GetReal(unit, &output, 1, &y); \\
    printf("%%f ", y); \\
}
int main(void) { RUN(wing_, "%s") RUN(other_, "%s") return 0; }
"""


def line(slope):
    return told({"u": (0, 1)}, "approximate", lambda u: slope * u, 8)


@pytest.fixture(scope="module")
def doubling(tmp_path_factory):
    return line(2).export(tmp_path_factory.mktemp("fmu") / "wing.fmu")


@pytest.fixture
def headers(tmp_path):
    folder = shutil.copytree(Path(fmpy.__file__).parent / "c-code", tmp_path / "headers")
    text = (folder / "fmi2Functions.h").read_text()
    assert "#define fmi2FullName(name) name" in text
    text = text.replace("#define fmi2FullName(name) name", PREFIXING)
    (folder / "fmi2Functions.h").write_text(text)
    return folder


@contextmanager
def instance(path, folder, kind=fmi2.FMU2Slave):
    """An initialised instance, and the formats of the messages that it logs."""
    description = fmpy.read_model_description(path)
    unit = kind(
        guid=description.guid, unzipDirectory=fmpy.extract(path, folder), modelIdentifier="wing"
    )
    messages = []
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda *given: messages.append(given[2:]))
    fmpy.logging.addLoggerProxy(ctypes.byref(callbacks))
    unit.instantiate(callbacks=callbacks)
    unit.setupExperiment()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    yield unit, messages
    unit.freeInstance()


def test_the_sources_of_two_fmus_of_one_name_link_into_one_program(doubling, headers, tmp_path):
    tripling = line(3).export(tmp_path / "wing.fmu", std=True, binary=False)
    objects = []
    for path, flags in (doubling, []), (tripling, ["-DFMI2_FUNCTION_PREFIX=other_"]):
        folder = Path(fmpy.extract(path, tmp_path / str(len(objects))))
        assert [source.name for source in (folder / "sources").iterdir()] == ["wing.c"]
        objects.append(folder / "wing.o")
        command = [*STRICT, *flags, "-I", headers, "-c", folder / "sources/wing.c"]
        subprocess.run([*command, "-o", objects[-1]], check=True)
    guids = tuple(fmpy.read_model_description(path).guid for path in (doubling, tripling))
    (tmp_path / "main.c").write_text(TWO_UNITS % guids)
    subprocess.run(["cc", "-I", headers, "main.c", *objects, "-lm"], check=True, cwd=tmp_path)
    printed = subprocess.check_output([tmp_path / "a.out"]).split()
    assert [*map(float, printed)] == pytest.approx([1, 1.5], abs=1e-3)


def test_the_binary_has_every_function_of_the_standard_with_no_prefix(doubling, headers, tmp_path):
    declared = re.findall(r"FMI2_Export \w+TYPE +(\w+);", (headers / "fmi2Functions.h").read_text())
    (binary,) = Path(fmpy.extract(doubling, tmp_path / "unit")).glob("binaries/*/*")
    library = ctypes.CDLL(str(binary))
    assert len(declared) == 44
    assert [name for name in declared if not hasattr(library, name)] == []


@pytest.mark.parametrize(
    ("macros", "path"),
    [
        ("__x86_64__ __linux__", "linux64/wing.so"),
        ("__i386__ _WIN32", "win32/wing.dll"),
        ("__x86_64__ __APPLE__", "darwin64/wing.dylib"),
        ("__aarch64__ __APPLE__", "aarch64-darwin/wing.dylib"),
        ("__aarch64__ _WIN32", "aarch64-windows/wing.dll"),
        ("__arm__ __linux__", "aarch32-linux/wing.so"),
    ],
)
def test_each_platform_has_the_folder_that_the_standard_gives_it(macros, path):
    assert library_path("wing", macros.split()) == f"binaries/{path}"


def use_compiler(script, folder, monkeypatch):
    (folder / "compiler.sh").write_text(script)
    monkeypatch.setenv("CC", f"sh {folder / 'compiler.sh'}")


def test_a_binary_is_filed_by_what_the_compiler_builds_for(tmp_path, monkeypatch):
    script = 'if [ $1 = -E ]; then echo "#define __aarch64__ 1 __linux__ 1"; else cc "$@"; fi'
    use_compiler(script, tmp_path, monkeypatch)
    names = zipfile.ZipFile(case("gaussian").export(tmp_path / "wing.fmu")).namelist()
    assert [name for name in names if "binaries" in name] == ["binaries/aarch64-linux/wing.so"]


def test_a_binary_names_no_folder_and_no_flags(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc -g")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    archive = zipfile.ZipFile(case("gaussian").export(tmp_path / "wing.fmu"))
    content = b"".join(map(archive.read, archive.namelist()))
    assert bytes(tmp_path) not in content and b"-O2" not in content


def test_a_bad_choice_is_an_error_with_a_message(tmp_path):
    space = {"kind#": gs.Choice(["rod", "tube"]), "teeth": gs.Choice([10, 20, 40]), "u": (0, 1)}
    study = told(space, "min", lambda **x: x["teeth"] + len(x["kind#"]) + x["u"])
    with instance(study.export(tmp_path / "wing.fmu"), tmp_path / "unit") as (unit, messages):
        unit.setInteger([0], [2])
        unit.setReal([1, 2], [40, 0.5])
        unit.doStep(0, 1)
        assert unit.getReal([3]) == pytest.approx([44.5], abs=0.05) and messages == []
        with pytest.raises(FMICallException):
            unit.setInteger([0], [3])
        with pytest.raises(FMICallException):
            unit.setReal([1], [1])
    assert messages == [
        (fmi2.fmi2Error, b"logStatusError", b"The input kind## has no option 3."),
        (fmi2.fmi2Error, b"logStatusError", b"The input teeth has no option 1."),
    ]


def test_in_model_exchange_the_flag_changes_only_at_an_event_that_it_asks_for(doubling, tmp_path):
    description = fmpy.read_model_description(doubling)
    flag = description.modelVariables[-1]
    assert (flag.name, flag.type, flag.variability) == ("extrapolated", "Boolean", "discrete")
    assert description.modelExchange.needsCompletedIntegratorStep
    with instance(doubling, tmp_path, fmi2.FMU2Model) as (unit, _):
        unit.setReal([0], [0.5])
        unit.enterContinuousTimeMode()
        assert not unit.completedIntegratorStep()[0]
        unit.setReal([0], [3])
        assert unit.getBoolean([0]) == [False]
        assert unit.completedIntegratorStep()[0]
        unit.enterEventMode()
        assert unit.getBoolean([0]) == [True]


def test_in_model_exchange_the_outputs_follow_a_ramp_at_once(doubling):
    ramp = np.array([(0, 0.2), (1, 0.8)], [("time", float), ("u", float)])
    result = fmpy.simulate_fmu(doubling, input=ramp, fmi_type="ModelExchange")
    assert result["y"] == pytest.approx(2 * (0.2 + 0.6 * result["time"]), abs=1e-3)


def test_a_step_of_co_simulation_ends_with_the_outputs_of_its_end(doubling, tmp_path):
    assert fmpy.read_model_description(doubling).coSimulation.canInterpolateInputs
    with instance(doubling, tmp_path) as (unit, _):
        unit.setReal([0], [0.2])
        unit.doStep(0, 0.5)
        assert unit.getReal([1]) == pytest.approx([2 * 0.2], abs=1e-3)
        unit.setRealInputDerivatives([0], [1], [0.6])
        unit.doStep(0.5, 0.5)
        assert unit.getReal([1]) == pytest.approx([2 * (0.2 + 0.6 * 0.5)], abs=1e-3)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ('touch "$TMPDIR/pass.s"; echo "cc1: error: no room"; exit 1', "cc1: error: no room"),
        ('[ $1 != -E ] || cc "$@"', "made no binary"),
        (None, "no compiler .*binary=False"),
    ],
)
def test_a_build_that_fails_leaves_all_as_it_was(script, words, doubling, tmp_path, monkeypatch):
    folder = tmp_path / "out"
    folder.mkdir()
    path = Path(shutil.copy(doubling, folder))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    if script:
        use_compiler(script, tmp_path, monkeypatch)
    with pytest.raises(gs.GpsampleError, match=words):
        case("gaussian").export(path)
    assert [*folder.iterdir()] == [path] and path.read_bytes() == doubling.read_bytes()


def test_the_command_exports_the_sources_alone_only_when_told_to(cli, tmp_path, monkeypatch):
    line(3).emulator().save("model.npz")
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    status, _, said = cli("export model.npz --to wing.fmu")
    assert status == 2 and "--no-binary" in said and not Path("wing.fmu").exists()
    assert cli("export model.npz --to wing.fmu --no-binary")[0] == 0
    assert fmpy.supported_platforms("wing.fmu") == ["c-code"]


def test_sigterm_ends_the_compiler_and_leaves_all_as_it_was(doubling, tmp_path, monkeypatch):
    folder = tmp_path / "out"
    folder.mkdir()
    path = Path(shutil.copy(doubling, folder))
    line(3).emulator().save(tmp_path / "model.npz")
    # The compiler starts a pass, and then has the command that started it told to end.
    script = f'touch "$TMPDIR/pass.s"; sleep 600 & echo $$ $! > {tmp_path}/pids; '
    use_compiler(script + f"kill -{signal.SIGTERM:d} $PPID; wait", tmp_path, monkeypatch)
    command = [sys.executable, "-m", "gpsample", "export", tmp_path / "model.npz", "--to", path]
    done = subprocess.run(command, env=os.environ | {"TMPDIR": str(folder)}, capture_output=True)
    assert done.returncode != 0 and b"Traceback" not in done.stderr
    assert [*folder.iterdir()] == [path] and path.read_bytes() == doubling.read_bytes()
    for pid in map(int, (tmp_path / "pids").read_text().split()):
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
