"""Parts and results that were copied, cut, zeroed or mixed up: the right result, or an error that says so."""

import json
import os
import random
import shutil

import h5py
import numpy as np
import pytest
from sweep_tools import (
    TESTS,
    Arithmetic,
    arithmetic,
    assert_same,
    contents,
    leave_unfinished,
    run_arithmetic,
    saved_parts,
)

import jaxrel
from jaxrel.cli import main
from jaxrel.core.errors import ConfigError, Status
from jaxrel.store.checksums import CHECKSUMS

STUDY = arithmetic(50)
STUDY["sweep"]["grid"]["b"] = ["1 + 1", "1 + 2"]  # a column of text
DESIGNS = 300
SMALL_PARTS = 8000  # as `memory`


def zero_second_half(content):
    return content[: len(content) // 2].ljust(len(content), b"\0")


def put(content, at, junk):
    return (content[:at] + junk + content[at + len(junk) :])[: len(content)]


HARMS = {
    "zeroed": zero_second_half,
    "all zeroed": lambda content: bytes(len(content)),
    "cut": lambda content: content[: len(content) // 2],
    "emptied": lambda content: b"",
    "one bit": lambda content: put(content, len(content) - 20, bytes([content[-20] ^ 1])),
}
PART_HARMS = HARMS | {
    "row numbers": lambda content: put(content, 8 + int.from_bytes(content[:8], "little"), b"\x7f" * 16),
    "doubled": lambda content: content * 2,
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with a whole result, and all the parts of the same study."""
    folder = tmp_path_factory.mktemp("made")
    run_arithmetic(STUDY, folder / "whole.h5")
    leave_unfinished(STUDY, folder / "result.h5", memory=SMALL_PARTS)
    return folder


@pytest.fixture
def output(made, tmp_path):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    return tmp_path / "result.h5"


def pending(output):
    """How many designs an unfinished run lacks. The others must be right."""
    found, whole = contents(output), contents(output.with_name("whole.h5"))
    done = found["status"] != Status.PENDING
    for name in ("inputs/a", "inputs/b", "stationary/product", "transient/pair", "status"):
        assert np.array_equal(found[name][done], whole[name][done])
    return np.count_nonzero(~done)


def assert_finishes(output, evaluated, **options):
    assert run_arithmetic(STUDY, output, **options).evaluated == evaluated
    assert_same(output, output.with_name("whole.h5"))
    assert sorted(os.listdir(output.parent)) == ["result.h5", "whole.h5"]


@pytest.mark.parametrize("name", ["{} (1).rows", "Copy of {}.rows", "1-{}.rows", "inputs-{}.rows"])
def test_copies_of_a_part_do_not_stand_for_missing_ones(output, name):
    first, *others = (path for path in saved_parts(output) if path.name.startswith("0-"))
    for path in others:
        path.unlink()
    for number in range(9):
        shutil.copy(first, first.with_name(name.format(f"{first.stem}{number}")))
    lacking = pending(output)
    assert lacking > 0
    assert_finishes(output, lacking)


def test_parts_that_overlap_count_once(output, tmp_path_factory):
    other = tmp_path_factory.mktemp("other") / "result.h5"
    leave_unfinished(STUDY, other, size=11, memory=SMALL_PARTS)
    for path in saved_parts(output)[1::2]:
        path.unlink()
    for path in saved_parts(other)[::3]:
        shutil.copy(path, f"{output}.parts/{path.stem} (conflict).rows")
    lacking = pending(output)
    assert lacking > 0
    assert_finishes(output, lacking)


@pytest.mark.parametrize("harm", PART_HARMS)
def test_a_damaged_part_is_evaluated_again(output, harm):
    path = saved_parts(output)[1]
    path.write_bytes(PART_HARMS[harm](path.read_bytes()))
    lacking = pending(output)
    assert 0 < lacking < DESIGNS
    assert_finishes(output, lacking)


def test_results_are_not_shown_without_their_inputs(output):
    (path,) = output.parent.glob("*.parts/inputs*")
    path.write_bytes(zero_second_half(path.read_bytes()))
    with pytest.raises(ConfigError, match=r"unfinished run.*is damaged.*again"):
        jaxrel.open_results(output)
    assert_finishes(output, 0)


def test_the_parts_of_another_study_count_for_nothing(output, tmp_path_factory):
    other = tmp_path_factory.mktemp("other") / "result.h5"
    leave_unfinished(STUDY | {"economics": {"revenue": 11}}, other)
    for path in saved_parts(output):
        path.unlink()
    for path in saved_parts(other):
        shutil.copy(path, f"{output}.parts")
    assert pending(output) == DESIGNS
    assert_finishes(output, DESIGNS)


def test_parts_without_checksums_as_the_first_release_left_them_are_evaluated_again(output):
    for path in output.parent.glob("*.parts/*.rows"):
        content = path.read_bytes()
        start = 8 + int.from_bytes(content[:8], "little")
        header = {key: value for key, value in json.loads(content[8:start]).items() if key not in ("study", "name")}
        text = json.dumps(header).encode()
        path.write_bytes(len(text).to_bytes(8, "little") + text + content[start:-4])
    with pytest.raises(ConfigError, match="of an earlier jaxrel"):
        jaxrel.open_results(output)
    assert_finishes(output, DESIGNS)


@pytest.mark.parametrize("harm", [zero_second_half, lambda content: content.replace(b": 300,", b": 200,")])
def test_a_damaged_manifest_is_refused_unless_overwriting(output, harm):
    (path,) = output.parent.glob("*.parts/*.manifest")
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(ConfigError, match=r"damaged.*--overwrite"):
        run_arithmetic(STUDY, output)
    assert_finishes(output, DESIGNS, overwrite=True)


def test_a_part_that_is_lost_during_the_run_is_evaluated_again(output, caplog):
    kept, *_, last = saved_parts(output)
    last.unlink()

    class Losing(Arithmetic):
        def prepare(self, *arguments):
            if not caplog.records:
                kept.unlink(missing_ok=True)
            return super().prepare(*arguments)

    lacking = pending(output)
    assert run_arithmetic(STUDY, output, Losing()).evaluated > lacking
    assert "lost or damaged" in caplog.text
    assert_same(output, output.with_name("whole.h5"))


def test_nothing_is_published_while_parts_keep_being_lost(output):
    class Losing(Arithmetic):
        def prepare(self, *arguments):
            next(output.parent.glob("*.parts/inputs*")).unlink(missing_ok=True)
            saved_parts(output)[0].unlink()
            return super().prepare(*arguments)

    saved_parts(output)[-1].unlink()
    with pytest.raises(OSError, match="keep being lost"):
        run_arithmetic(STUDY, output, Losing(size=1000))
    assert not output.exists()
    assert saved_parts(output)


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_result_is_called_so_wherever_it_is_read(output, harm, capsys):
    with h5py.File(whole := output.with_name("whole.h5")) as file:
        at = file["stationary/product"].id.get_offset()
    content = whole.read_bytes()
    output.write_bytes(damaged := put(content, at, b"\1") if harm == "one bit" else HARMS[harm](content))
    for command in (["show"], ["show", "--csv"], ["report", "-o", str(output.with_suffix(".html"))]):
        assert main([*command, str(output)]) == 2
        printed = capsys.readouterr()
        assert (printed.out, "damaged" in printed.err) == ("", True)
    with pytest.raises(ConfigError, match=r"damaged.*--overwrite"):
        run_arithmetic(STUDY, output)
    assert output.read_bytes() == damaged
    run_arithmetic(STUDY, output, overwrite=True)
    assert output.read_bytes() == content


def test_damage_anywhere_in_a_result_is_found_or_harmless(output):
    whole, places, found = output.with_name("whole.h5"), random.Random(0), 0
    content = whole.read_bytes()
    heaps = [at + 16 for at in range(len(content)) if content.startswith(b"GCOL", at)]
    for at in [*heaps, *places.sample(range(len(content)), 40)]:
        for junk in (bytes(512), places.randbytes(4)):
            output.write_bytes(put(content, at, junk))
            try:
                assert_same(output, whole)
                assert jaxrel.open_results(output).attrs == jaxrel.open_results(whole).attrs
            except ConfigError as error:
                assert "damaged" in str(error)
                found += 1
    assert found > 50


def test_a_result_of_the_first_release_whose_structure_is_damaged_is_called_so(output):
    content = (TESTS / "format1.h5").read_bytes()
    for damaged in (zero_second_half(content), put(content, content.index(b"GCOL") + 16, bytes(512))):
        output.write_bytes(damaged)
        with pytest.raises(ConfigError, match="damaged"):
            jaxrel.open_results(output)


def test_a_result_with_pending_designs_does_not_pass_for_finished(output):
    with h5py.File(shutil.copy(output.with_name("whole.h5"), output), "r+") as file:
        del file.attrs[CHECKSUMS]
        file["status"][5] = Status.PENDING
    with pytest.raises(ConfigError, match=r"never evaluated.*--overwrite"):
        run_arithmetic(STUDY, output)


def test_a_user_may_add_to_a_result(output):
    with h5py.File(whole := output.with_name("whole.h5"), "r+") as file:
        file.attrs["checked_by"] = "Ada"
        file["mine/notes"] = ["one", "two"]
    assert jaxrel.open_results(whole).attrs["checked_by"] == "Ada"
