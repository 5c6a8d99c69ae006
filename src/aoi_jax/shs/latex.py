"""A model's table of transitions, and its equations of Theorem 1, as the paper prints them."""

import re

import numpy as np

from aoi_jax import checks, text
from aoi_jax.shs.model import Model, checked
from aoi_jax.systems import expressions

MAX_CELLS = 20_000  # transitions times variables
_MOST_IN_A_MATRIX = 6  # variables; with more, the column of the matrices A is left out
_GREEK = frozenset(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi "
    "chi psi omega".split()
)
_ESCAPES = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def symbol(name: str) -> str:
    """A name in LaTeX: ``mu_1`` and ``x0`` as mathematics, and any other as text."""
    if name.isascii() and name.isdigit():
        return name
    match = re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+))?", name)
    if match and (match[1] in _GREEK or len(match[1]) == 1):
        letter = "\\" * (match[1] in _GREEK) + match[1]
        return f"{letter}_{{{match[2]}}}" if match[2] else letter

    return r"\text{" + "".join(_ESCAPES.get(one, one) for one in text.printable(name)) + "}"


def latex(model: Model, part: str = "table") -> str:
    r"""The work behind a formula, as an ``array`` or an ``aligned`` block. It needs ``amsmath``.

    Args:
        model: A model, or a protocol that is an SHS.
        part: ``"table"`` for the transitions, as in the paper's Tables I and II; or
            ``"equations"`` for those of Theorem 1, one for each state.

    Raises:
        ValueError: Past 20,000 transitions times variables.

    >>> print(latex(Model([[1]], [(0, 0, 2.0, [None])]), "equations"))
    \begin{aligned}
    \bar{\mathbf{v}}_{0} (2) &= [1] \bar\pi_{0} + 2\, [0]
    \end{aligned}
    """
    printer = _Printer(checked(model))
    wanted = checks.choice("part", part, ("table", "equations"))
    return printer.table() if wanted == "table" else printer.equations()


class _Printer:
    def __init__(self, model: Model) -> None:
        checks.require_concrete(model, "latex takes a concrete model. Call it outside jit.")
        self.model = model
        self.links = model._table
        self.variables = range(self.links.growth.shape[1])
        cells = len(model.rates) * len(self.variables)
        checks.count("the transitions times the variables", cells, 1, MAX_CELLS)

    def table(self) -> str:
        headings = ["l", r"q_l \to q'_l", r"\lambda^{(l)}", r"\mathbf{x}\mathbf{A}_l"]
        headings += [r"\mathbf{A}_l", r"\bar{\mathbf{v}}_{q_l}\mathbf{A}_l"]
        names = [symbol(name) for name in self.model.variables]
        rows = [headings]
        for link, (source, target, _, matrix) in enumerate(self.model.transitions):
            ends = r" \to ".join(symbol(self.model.states[state]) for state in (source, target))
            entries = r" \\ ".join(" & ".join(map(str, row)) for row in matrix)
            boxed = rf"\left[\begin{{smallmatrix}} {entries} \end{{smallmatrix}}\right]"
            reset = self.after(link, names)
            rows.append([str(link + 1), ends, self.rate(link), reset, boxed, self.brought(link)])
        if len(names) > _MOST_IN_A_MATRIX:
            rows = [row[:4] + row[5:] for row in rows]
        head, *body = (" & ".join(row) for row in rows)
        opening = rf"\begin{{array}}{{{'c' * len(rows[0])}}}"
        return "\n".join([opening, head + r" \\ \hline", " \\\\\n".join(body), r"\end{array}"])

    def equations(self) -> str:
        lines = []
        for state, slopes in enumerate(self.links.growth):
            leaving = (
                " + ".join(map(self.rate, np.flatnonzero(self.links.source == state).tolist()))
                or "0"
            )
            terms = [_row([f"{slope:g}" for slope in slopes]) + rf" \bar\pi_{{{state}}}"]
            for link in np.flatnonzero(self.links.target == state).tolist():
                rate = self.rate(link)
                factor = f"({rate})" if re.search(" [-+] ", re.sub(r"\(.*\)", "", rate)) else rate
                terms.append(rf"{factor}\, {self.brought(link)}")
            lines.append(rf"\bar{{\mathbf{{v}}}}_{{{state}}} ({leaving}) &= {' + '.join(terms)}")
        return "\n".join([r"\begin{aligned}", " \\\\\n".join(lines), r"\end{aligned}"])

    def rate(self, link: int) -> str:
        label = self.model.labels[link] or float(self.model.rates[link])
        shown = expressions.shown(label, symbol, r" \cdot ")
        return re.sub(r"(?<!\\)\^(\d+)", r"^{\1}", shown)

    def brought(self, link: int) -> str:
        """The row v A that a link brings into its target."""
        state = int(self.links.source[link])
        comma = "," * (max(self.links.growth.shape) > 10)
        return self.after(link, [rf"\bar v_{{{state}{comma}{j}}}" for j in self.variables])

    def after(self, link: int, before: list[str]) -> str:
        """A row of entries, after a link's reset."""
        reset = self.links.reset(link)
        sums = (" + ".join(before[i] for i in reset.get(j, [j])) for j in self.variables)
        return _row([entry or "0" for entry in sums])


def _row(entries: list[str]) -> str:
    return "[" + r" \;\; ".join(entries) + "]"
