"""Fills the reference pages from the code when MkDocs builds the site."""

import math

from pypsa_gas.cli.arguments import parser
from pypsa_gas.components.attributes import KINDS, attributes


def attribute_tables():
    text = ""
    for kind, (_, table) in KINDS.items():
        text += f"\n## {kind}\n\n`n.gas.{table}`\n\n"
        text += "| attribute | unit | default | varies | meaning |\n|" + " --- |" * 5 + "\n"
        for a in sorted(attributes(kind).values(), key=lambda a: a.role == "output"):
            unset = a.default == "" or (a.type == "number" and math.isnan(a.default))
            default = f"*{a.role}*" if a.role != "input" else "" if unset else a.default
            choices = f" One of {a.rule.replace('|', ', ')}." if "|" in a.rule else ""
            cells = [f"`{a.name}`", a.unit, default, "yes" * a.varies, a.meaning + choices]
            text += f"| {' | '.join(map(str, cells))} |\n"
    return text


def command_help():
    commands = next(action for action in parser()._actions if action.dest == "command").choices
    return "".join(
        f"\n## {name}\n\n```text\n{sub.format_help()}```\n" for name, sub in commands.items()
    )


def on_page_markdown(markdown, **_):
    for mark, content in (
        ("<!-- attributes -->", attribute_tables),
        ("<!-- commands -->", command_help),
    ):
        if mark in markdown:
            markdown = markdown.replace(mark, content())
    return markdown
