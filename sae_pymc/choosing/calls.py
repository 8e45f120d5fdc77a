"""Python calls as data, so that what `estimate` prints is what it ran."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from keyword import iskeyword
from textwrap import wrap
from typing import Any

_WIDTH = 86
_INDENT = " " * 4


@dataclass(frozen=True)
class Name:
    """A variable."""

    name: str

    def call(self, method: str, /, *arguments: Any, **keywords: Any) -> "Call":
        """Keywords that are None are left out."""
        given = {name: value for name, value in keywords.items() if value is not None}
        return Call(method, self, arguments, given)

    def value(self, variables: Mapping[str, Any]) -> Any:
        return variables[self.name]

    def __repr__(self) -> str:
        return self.name


@dataclass(frozen=True, repr=False)
class Call(Name):
    """``owner.name(*arguments, **keywords)``, whose arguments may be variables and calls too."""

    owner: Name
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def value(self, variables: Mapping[str, Any]) -> Any:
        def of(item: Any) -> Any:
            return item.value(variables) if isinstance(item, Name) else item

        keywords = {name: of(item) for name, item in self.keywords.items()}
        return getattr(of(self.owner), self.name)(*map(of, self.arguments), **keywords)

    @property
    def written_arguments(self) -> list[str]:
        """With a long formula in pieces, which Python joins again."""
        written = []
        for item in self.arguments:
            is_long = isinstance(item, str) and len(item) > _WIDTH - 8
            pieces = wrap(item, _WIDTH - 8, **_WHOLE_WORDS) if is_long else [item]
            written += [*map(repr, pieces[:-1]), f"{pieces[-1]!r},"]
        for name, item in self.keywords.items():
            is_plain = name.isidentifier() and not iskeyword(name)
            written.append(f"{name}={item!r}," if is_plain else f"**{ ({name: item})!r},")
        return written

    def __repr__(self) -> str:
        return f"{self.owner!r}.{self.name}({' '.join(self.written_arguments).removesuffix(',')})"


_WHOLE_WORDS: dict[str, Any] = dict.fromkeys(
    ["drop_whitespace", "break_long_words", "replace_whitespace", "expand_tabs"], False
)


@dataclass
class Script:
    """Assignments, one after another."""

    steps: list[tuple[str, Call]] = field(default_factory=list)

    def let(self, name: str, call: Call) -> Name:
        self.steps.append((name, call))
        return Name(name)

    def run(self, **variables: Any) -> Any:
        """The value of the last assignment."""
        for name, call in self.steps:
            variables[name] = call.value(variables)
        return variables[self.steps[-1][0]]

    def __str__(self) -> str:
        return "\n".join(_statement(name, call) for name, call in self.steps)


def _statement(name: str, call: Call) -> str:
    if len(whole := f"{name} = {call!r}") <= _WIDTH:
        return whole
    lines: list[str] = []
    for piece in call.written_arguments:
        if lines and lines[-1].endswith(",") and len(lines[-1]) + len(piece) < _WIDTH:
            lines[-1] += f" {piece}"
        else:
            lines.append(_INDENT + piece)
    return "\n".join([f"{name} = {call.owner!r}.{call.name}(", *lines, ")"])
