"""Gives the example that ends a docstring its heading, so that the manual shows it as code."""

import textwrap

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring and "\n\n>>>" in obj.docstring.value:
            text, start, example = obj.docstring.value.partition("\n\n>>>")
            code = textwrap.indent(start.lstrip() + example, "    ")
            obj.docstring.value = f"{text}\n\nExamples:\n{code}"
