"""Every public name, parameter and flag of every release still works as it did.

public_api.txt has a line for each promise. Running this file as a script adds lines for what is new
and not provisional. It never changes or removes a line, so a name may have one for each signature
that was released. In a signature, ``=...`` stands for a default whose value is not pinned.
"""

import ast
import dis
import functools
import inspect
import re
import types
from inspect import Parameter
from pathlib import Path

import click
import pytest

import pyrodyn
import pyrodyn.cli

PINNED = Path(__file__).with_name("public_api.txt")
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
SPECIAL_METHODS = ("__call__", "__getitem__", "__iter__", "__len__")


def is_ours(item):
    return (getattr(item, "__module__", None) or "").split(".")[0] == "pyrodyn"


def is_provisional(item):
    if inspect.ismodule(item) and item.__name__ == "pyrodyn.provisional":
        return True
    return (item.__doc__ or "").lstrip().startswith("Provisional")


def is_literal(value):
    if isinstance(value, tuple | list):
        return all(map(is_literal, value))
    if type(value) is float:
        return abs(value) < float("inf")
    return value is None or type(value) in (bool, int, str)


def default_text(value):
    return repr(value) if is_literal(value) else "..."


def signature_text(function, bound=False):
    """A signature without annotations. A bound method loses its first parameter."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        parameter = parameter.replace(annotation=Parameter.empty)
        if parameter.default is not Parameter.empty and not is_literal(parameter.default):
            parameter = parameter.replace(default=...)
        parameters.append(parameter)
    if bound and parameters[0].kind in POSITIONAL:
        del parameters[0]
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def class_members(cls):
    """(name, description, is provisional) for what pyrodyn defines on a class or its bases."""
    ours = [base for base in cls.__mro__ if is_ours(base)]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    # An attribute has no docstring, so a comment on its line marks it.
    sources = "\n".join(map(inspect.getsource, ours))
    marked = set(re.findall(r"^    (\w+)\b.*  # provisional", sources, re.MULTILINE))
    for name in sorted(names):
        if name.startswith("_") and name not in SPECIAL_METHODS:
            continue
        member = inspect.getattr_static(cls, name, None)
        # An override without a docstring is as provisional as the member that it overrides.
        definitions = [vars(base)[name] for base in ours if name in vars(base)]
        documented = [item for item in definitions if item.__doc__]
        provisional = name in marked or (bool(documented) and is_provisional(documented[0]))
        if isinstance(member, staticmethod | classmethod):
            yield name, signature_text(getattr(cls, name)), provisional
        elif inspect.isfunction(member):
            yield name, signature_text(member, bound=True), provisional
        else:
            yield name, "", provisional

    # An attribute that a constructor sets is a promise only if a class docstring lists it.
    constructors = [vars(base)["__init__"] for base in ours if "__init__" in vars(base)]
    steps = [step for function in constructors for step in dis.get_instructions(function)]
    assigned = {step.argval for step in steps if step.opname == "STORE_ATTR"}
    docstrings = "\n".join(base.__doc__ or "" for base in ours)
    listed = ", ".join(re.findall(r"^ *(\w[\w, ]*) : ", docstrings, re.MULTILINE)).split(", ")
    for name in sorted(assigned - names):
        if not name.startswith("_"):
            yield name, "", name not in listed


def module_members(module):
    """(dotted name, description, is provisional) for everything that a module exports."""
    names = getattr(module, "__all__", None)
    if names is None:
        names = [
            name
            for name, item in vars(module).items()
            if not name.startswith("_") and getattr(item, "__module__", None) == module.__name__
        ]
    for name in names:
        item = getattr(module, name)
        provisional = is_provisional(item)
        is_error = inspect.isclass(item) and issubclass(item, BaseException)
        has_signature = callable(item) and not is_error and not isinstance(item, types.GenericAlias)
        yield name, signature_text(item) if has_signature else "", provisional

        members = ()
        if provisional and inspect.ismodule(item):
            continue
        if inspect.ismodule(item):
            members = module_members(item)
        elif inspect.isclass(item):
            members = class_members(item)
        for member, description, member_is_provisional in members:
            yield f"{name}.{member}", description, provisional or member_is_provisional


def command_members(group):
    """(name, description, is provisional) for each command, argument, flag and choice."""
    commands = {"$ pyrodyn": group}
    commands |= {f"$ pyrodyn {name}": command for name, command in group.commands.items()}
    for name, command in commands.items():
        provisional = (command.help or "").startswith("Provisional")
        yield name, "", provisional
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        for parameter in command.params:
            if parameter in arguments:
                spellings = [f"<argument {arguments.index(parameter) + 1}>"]
            else:
                spellings = [*parameter.opts, *parameter.secondary_opts]
            for spelling in spellings:
                yield f"{name} {spelling}", flag_text(parameter), provisional
                for choice in getattr(parameter.type, "choices", ()):
                    yield f"{name} {spelling} {choice}", "", provisional


def flag_text(parameter):
    """A flag as a signature, which has a parameter for the flag's value unless it is a switch."""
    if getattr(parameter, "is_flag", False):
        return "()"
    if parameter.nargs == -1 or parameter.multiple:
        return "(value, *more)" if parameter.required else "(value=..., *more)"
    name = "value" if parameter.nargs == 1 else f"tuple_of_{parameter.nargs}"
    if parameter.required:
        return f"({name})"
    default = ... if parameter.default is None else parameter.default
    return f"({name}={default_text(default)})"


@functools.cache
def surface():
    """{name: (signature or "", is provisional)} for today's package and command."""
    names = [(f"pyrodyn.{name}", *rest) for name, *rest in module_members(pyrodyn)]
    names += command_members(pyrodyn.cli._group)
    return {name: (description, provisional) for name, description, provisional in names}


def split(line):
    """A line's name, and its signature or ""."""
    name, bracket, rest = line.partition("(")
    return name, bracket + rest


def parse(text):
    """The signature that a text spells out."""
    arguments = ast.parse(f"lambda {text[1:-1]}: None", mode="eval")
    return inspect.signature(eval(compile(arguments, "<signature>", "eval"), {}))


def incompatibilities(old, new):
    """Why a call that was valid for the old signature could bind differently to the new one."""
    old_positional = [p.name for p in old.parameters.values() if p.kind in POSITIONAL]
    new_positional = [p for p in new.parameters.values() if p.kind in POSITIONAL]
    new_kinds = {p.kind for p in new.parameters.values()}
    matched = set()
    for name, was in old.parameters.items():
        if was.kind in VARIADIC:
            if was.kind not in new_kinds:
                yield f"{was} is gone"
            elif was.kind is was.VAR_POSITIONAL and len(new_positional) > len(old_positional):
                yield f"a new parameter takes the first of {was}"
            continue

        now = new.parameters.get(name)
        if was.kind in POSITIONAL:
            position = old_positional.index(name)
            in_its_place = new_positional[position] if position < len(new_positional) else None
            if was.kind is was.POSITIONAL_ONLY:
                now = in_its_place
            elif now is not None and now is not in_its_place:
                yield f"{name} is no longer positional argument {position + 1}"
        if now is None or now.kind in VARIADIC:
            yield f"{name} is gone"
            continue

        matched.add(now.name)
        if now.kind is now.POSITIONAL_ONLY and was.kind is not was.POSITIONAL_ONLY:
            yield f"{name} can no longer be passed by name"
        if was.default is was.empty:
            continue
        if now.default is now.empty:
            yield f"{name} has lost its default"
        elif was.default is not ... and was.default != now.default:
            yield f"the default of {name} was {was.default!r} and is {now.default!r}"

    for name, now in new.parameters.items():
        if name not in matched and now.kind not in VARIADIC and now.default is now.empty:
            yield f"{name} is new and has no default"


def broken_promises(lines, today):
    for name, promised in map(split, lines):
        if name not in today:
            yield f"{name} is gone"
            continue
        actual = today[name][0]
        if promised and not actual:
            yield f"{name} can no longer be called"
        elif actual and not promised:
            yield f"{name} was an attribute and is a method"
        elif promised != actual:
            for reason in incompatibilities(parse(promised), parse(actual)):
                yield f"{name}: {reason}"


def unpinned(lines, today):
    """Lines for the names and signatures that are neither pinned nor provisional."""
    stable = {name + text for name, (text, provisional) in today.items() if not provisional}
    return stable - set(lines)


def pinned():
    return PINNED.read_text("utf-8").splitlines()


def test_every_pinned_name_and_call_still_works():
    broken = sorted(set(broken_promises(pinned(), surface())))
    assert not broken, "\n".join(broken)


def test_every_public_name_is_pinned_or_provisional():
    known = {split(line)[0] for line in pinned()}
    new = sorted({split(line)[0] for line in unpinned(pinned(), surface())} - known)
    remedy = "Start each docstring with 'Provisional', or pin the names by running this file:"
    assert not new, "\n".join([remedy, *new])


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("(a, b=1)", "(a, b=1, c=2, *, d=3)", None),
        ("(a, *, b=1)", "(a=0, b=1)", None),
        ("(a, /)", "(b)", None),
        ("(a, b=1)", "(a, c=1)", "b is gone"),
        ("(a, b=1)", "(a, c=2, b=1)", "b is no longer positional argument 2"),
        ("(a, b=1)", "(a, *, b=1)", "b is no longer positional argument 2"),
        ("(a)", "(a, /)", "a can no longer be passed by name"),
        ("(a=1)", "(a=2)", "the default of a was 1 and is 2"),
        ("(a=...)", "(a)", "a has lost its default"),
        ("(a)", "(a, *, b)", "b is new and has no default"),
        ("(a, **options)", "(a)", "**options is gone"),
        ("(*rest)", "(a=1, *rest)", "a new parameter takes the first of *rest"),
        ("(a)", "", "can no longer be called"),
        ("", "()", "was an attribute and is a method"),
    ],
)
def test_only_a_change_that_breaks_a_call_is_reported(old, new, reason):
    found = list(broken_promises([f"f{old}"], {"f": (new, False)}))
    assert [text.removeprefix("f").lstrip(": ") for text in found] == ([reason] if reason else [])


def test_a_lost_name_and_an_unmarked_new_one_are_reported():
    def stable(x): ...

    def marked(x):
        """Provisional: it may change."""

    provisional = types.ModuleType("pyrodyn.provisional")
    vars(provisional).update(stable=stable, __all__=["stable"])
    package = types.ModuleType("pyrodyn")
    members = {"stable": stable, "marked": marked, "provisional": provisional}
    vars(package).update(members, __all__=list(members))

    today = {name: (text, flag) for name, text, flag in module_members(package)}
    assert unpinned([], today) == {"stable(x)"}
    assert list(broken_promises(["stable(x)", "lost(x)"], today)) == ["lost is gone"]


if __name__ == "__main__":
    additions = unpinned(pinned(), surface())
    PINNED.write_text("\n".join(sorted({*pinned(), *additions})) + "\n", "utf-8")
    print(f"Added {len(additions)} lines to {PINNED.name}.")
