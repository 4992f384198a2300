"""Programs that were written for a release keep working."""

import subprocess
from pathlib import Path

import griffe
import pytest

import jaxspread as js

ROOT = Path(__file__).parents[1]
RELEASES = {"0.1.0": "eca200f", "0.2.0": "352ee1f"}


def public_objects(folder):
    """Each exported name, and each member of a public class or module, wherever it is defined."""
    package = griffe.load("jaxspread", search_paths=[folder], try_relative_path=False)
    exports = package["api"] if "api" in package.members else package
    found = {str(name): exports[str(name)] for name in exports.exports}
    for name, item in list(found.items()):
        item = item.final_target if item.is_alias else item
        if item.is_class or item.is_module:
            for key, member in item.all_members.items():
                hidden = key.startswith("_") and key not in ("__init__", "__call__", "__getitem__")
                imported = item.is_module and member.is_alias and not member.is_exported
                if not hidden and not imported and not (item.is_module and member.is_module):
                    found[f"{name}.{key}"] = member
    return found


def alone(item):
    """A module that holds one function and nothing else, for Griffe to compare."""
    module = griffe.Module("api")
    module.set_member("it", griffe.Function("it", parameters=item.parameters))
    return module


def breaks(old, new):
    samples = js.sample_strings(js.brickwork(js.Haar(), 4), "X1", 1, key=0)
    looked_up = {f"StringSamples.{name}{end}" for name in samples for end in ("", "_error")}
    found = [f"{name} is gone" for name in old if name not in {*new, *looked_up}]
    for name in old.keys() & new.keys():
        if old[name].is_function and new[name].is_function:
            changes = griffe.find_breaking_changes(alone(old[name]), alone(new[name]))
            kinds = (x for x in changes if x.kind != griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT)
            found += [f"{name}: {change.kind.value}" for change in kinds]
    return found


def checked_out(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "jaxspread"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@pytest.mark.parametrize("commit", RELEASES.values(), ids=RELEASES)
def test_nothing_that_was_released_breaks(commit, tmp_path):
    released, present = public_objects(checked_out(commit, tmp_path)), public_objects(ROOT)
    assert breaks(released, present) == []


def test_the_check_sees_a_lost_name_and_a_lost_argument(tmp_path):
    found = breaks(public_objects(ROOT), public_objects(checked_out(RELEASES["0.1.0"], tmp_path)))
    assert {"sycamore is gone", "evolve: Parameter was removed"} <= set(found)
