"""A program or a command line written for a release keeps working. Additions that break none are allowed."""

import functools

import pytest

from tests.release import record
from tests.release.pins import promised

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")

public_objects, commands = functools.cache(record.public_objects), functools.cache(record.describe_commands)


def breaks(then, now):
    """The ways in which a call that fitted the first signature would fail, or mean something else, under the second."""
    found, by_name, kinds = [], {name: rest for name, *rest in now}, {kind for _, kind, _ in now}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR_"):
            found += [f"{name} is gone"] * (kind not in kinds)
        elif name not in by_name:
            found.append(f"{name} is gone")
        elif kind in POSITIONAL and not (by_name[name][0] in POSITIONAL and list(by_name).index(name) == place):
            found.append(f"{name} has moved")
        elif kind in BY_NAME and by_name[name][0] not in BY_NAME:
            found.append(f"{name} cannot be named")
        # None stands for "choose for me", which may take the place of a fixed default.
        elif default is not None and by_name[name][1] not in (default, "None"):
            found.append(f"{name} has another default")
    new = [(name, kind, default) for name, kind, default in now if name not in [entry[0] for entry in then]]
    return found + [
        f"{name} is newly required" for name, kind, default in new if default is None and "VAR_" not in kind
    ]


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, c=2, d=3, *, e=4, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: 0, ["a cannot be named"]),
        (lambda a, b, *, c=3: 0, ["b has another default", "c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is newly required"]),
    ],
)
def test_additions_pass_and_changes_do_not(now, expected):
    then = record.describe_signature(lambda a, b=1, *, c=2: 0)
    assert breaks(then, record.describe_signature(now)) == expected


@promised("names")
def test_a_public_name_takes_the_calls_that_it_took(name, then):
    value = public_objects()[name]
    if then["signature"] is not None:
        assert breaks(then["signature"], record.describe_signature(value)) == []
    for member, signature in then["members"].items():
        method = record.members(value)[member]
        if signature is not None:
            assert breaks(signature, record.describe_signature(method)) == [], member


@promised("families")
def test_a_family_takes_the_options_that_it_took(name, then):
    assert breaks(then, record.family_options()[name]) == []


@promised("commands")
def test_a_command_takes_the_flags_that_it_took(name, then):
    now = commands()[name]
    pairs = dict(enumerate(zip(then["arguments"], now["arguments"][: len(then["arguments"])], strict=True)))
    pairs |= {flag: (before, now["flags"][flag]) for flag, before in then["flags"].items()}
    for flag, (before, after) in pairs.items():
        assert after["values"] == before["values"] or (before["values"], after["values"]) == (1, -1), flag
        assert after["repeats"] >= before["repeats"] and after["required"] <= before["required"], flag
        assert after["default"] in (before["default"], None) or before["default"] is None, flag
        assert not after["choices"] or set() < set(before["choices"]) <= set(after["choices"]), flag
    new = now["arguments"][len(then["arguments"]) :] + [now["flags"][f] for f in now["flags"].keys() - then["flags"]]
    assert not [entry for entry in new if entry["required"]]
