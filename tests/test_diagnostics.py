"""Consistency of the catalogues of notes and warnings, with each other and with the command line."""

import importlib
import pkgutil
import re
from collections import Counter

import ctvp.diagnostics
from ctvp.cli import command
from ctvp.diagnostics import NoteTemplate


def list_catalogues():
    """Return the template enumerations that the modules of `ctvp.diagnostics` define."""
    modules = [
        importlib.import_module(module.name)
        for module in pkgutil.iter_modules(ctvp.diagnostics.__path__, "ctvp.diagnostics.")
    ]
    return [
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, type) and issubclass(value, NoteTemplate) and value.__module__ == module.__name__
    ]


def test_every_option_in_a_template_is_an_option_of_the_command():
    defined_options = {
        option
        for subcommand in command.commands.values()
        for parameter in subcommand.params
        for option in (*parameter.opts, *parameter.secondary_opts)
    }
    mentions = [
        (template.code, option)
        for catalogue in list_catalogues()
        for template in catalogue
        for option in re.findall(r"--[a-z][\w-]*", template.value)
    ]
    assert mentions
    assert [(code, option) for code, option in mentions if option not in defined_options] == []


def test_codes_are_unique_across_catalogues():
    # `__members__` includes aliases: a member with the same text as another takes that member's code.
    code_counts = Counter(
        template.code for catalogue in list_catalogues() for template in catalogue.__members__.values()
    )
    assert code_counts
    assert [code for code, count in code_counts.items() if count > 1] == []
