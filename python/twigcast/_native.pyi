from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias, final

__all__ = [
    "DocumentError",
    "Explanation",
    "Filter",
    "Matches",
    "Scan",
    "XPathError",
    "XPathWarning",
    "__version__",
    "explain",
]
__version__: str

_Format: TypeAlias = Literal["auto", "xml", "json"]
_Version: TypeAlias = Literal["1.0", "3.1"]
_Variables: TypeAlias = Mapping[str, str | float | Iterable[str] | Iterable[float]]
_Document: TypeAlias = bytes | bytearray | memoryview | str

class _BinaryFile(Protocol):
    def read(self, size: int, /) -> bytes: ...

class XPathError(ValueError):
    line: int
    column: int

class DocumentError(ValueError):
    line: int
    column: int

class XPathWarning(UserWarning): ...

@final
class Filter:
    def __new__(
        cls,
        subscriptions: Mapping[str, str] | None = None,
        namespaces: Mapping[str, str] | None = None,
        version: _Version = "1.0",
        *,
        format: _Format = "auto",
        lenient: bool = False,
        limits: Mapping[str, int] | None = None,
        variables: _Variables | None = None,
    ) -> Filter: ...
    @staticmethod
    def load(
        path: str | PathLike[str],
        namespaces: Mapping[str, str] | None = None,
        version: _Version = "1.0",
        *,
        format: _Format = "auto",
        lenient: bool = False,
        limits: Mapping[str, int] | None = None,
        variables: _Variables | None = None,
    ) -> Filter: ...
    def add(
        self,
        id: str,
        xpath: str,
        *,
        select: Literal["text", "xml", "json", "snippets"] | None = None,
        namespaces: Mapping[str, str] | None = None,
        version: _Version | None = None,
        variables: _Variables | None = None,
        group: str | None = None,
        priority: int = 0,
        key: str | None = None,
        once_per: str | None = None,
        when_changed: str | None = None,
        expires: str | None = None,
        enabled: bool = True,
        description: str | None = None,
    ) -> None: ...
    def remove(self, id: str) -> bool: ...
    def match(
        self,
        document: _Document,
        *,
        headers: Mapping[str, str] | None = None,
        source: str | None = None,
        format: _Format | None = None,
    ) -> Matches: ...
    def scan(
        self,
        source: str | PathLike[str] | _BinaryFile,
        *,
        split: str | None = None,
        concat: bool = False,
        lines: bool = False,
        format: _Format | None = None,
        lenient: bool | None = None,
        on_error: Callable[[DocumentError], object] | None = None,
        unwrap: str | None = None,
        keep_ancestors: bool = False,
        keep: Sequence[str] | None = None,
        include: Sequence[str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Scan: ...
    def explain(
        self,
        id: str,
        document: _Document | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        source: str | None = None,
    ) -> Explanation: ...
    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]: ...
    def __getstate__(self) -> list[Any]: ...
    def __setstate__(self, state: list[Any]) -> None: ...
    def __len__(self) -> int: ...
    def __contains__(self, id: str, /) -> bool: ...

@final
class Matches:
    @property
    def ids(self) -> list[str]: ...
    @property
    def overruled(self) -> dict[str, str]: ...
    @property
    def selected(self) -> dict[str, list[Any]]: ...
    @property
    def failed(self) -> dict[str, str]: ...
    @property
    def repairs(self) -> str | None: ...
    @property
    def document(self) -> bytes | None: ...
    @property
    def member(self) -> str | None: ...
    def __len__(self) -> int: ...
    def __contains__(self, id: str, /) -> bool: ...

@final
class Scan:
    def __iter__(self) -> Scan: ...
    def __next__(self) -> Matches: ...

@final
class Explanation:
    @property
    def plan(self) -> Literal["path", "twig", "general"]: ...
    @property
    def shared(self) -> list[str]: ...
    @property
    def alone(self) -> list[str]: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def matches(self) -> bool | None: ...
    @property
    def stages(self) -> list[tuple[str, int]]: ...
    @property
    def hint(self) -> str | None: ...

def explain(
    xpath: str,
    document: _Document | None = None,
    *,
    namespaces: Mapping[str, str] | None = None,
    version: _Version = "1.0",
    variables: _Variables | None = None,
    format: _Format = "auto",
    headers: Mapping[str, str] | None = None,
    source: str | None = None,
) -> Explanation: ...
