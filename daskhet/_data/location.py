"""A path or URL with its credentials: reached with retries, and never shown.

fsspec's `rm`, `put`, `cat` and `open` read * ? [ ] as patterns. Only its methods for a single file are used here.
"""

import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from daskhet._errors import StoreError, StoreNotFoundError

T = TypeVar("T")

_RETRY_PAUSES = (0.1, 0.5, 2.0)
_REQUESTS_AT_ONCE = 16
_PERMANENT = (FileNotFoundError, PermissionError, ImportError, TypeError, ValueError)
_CACHES = re.compile(r"^((simplecache|filecache|blockcache|cached)(://)?::)+")
_USER_INFO = re.compile(r"(?<=://)([^/@\s]+)@")
_QUERY = re.compile(r"(://[^?\s]*)\?([^\s'\"]+)")
_SECRET_NAME = re.compile("key|secret|token|pass|credential|auth|user|connection_string", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Location:
    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Location":
        url = os.fspath(path)
        if url.startswith("file://"):
            url = re.sub("^file://(localhost(?=/))?", "", url)
            # A real name wins, as that of a folder such as "city=New%20York".
            url = url if os.path.exists(re.sub(r"/[^%]*$", "", url)) and "%" in url else unquote(url)
        if "://" in url:
            return cls(url.rstrip("/"), dict(options or {}))
        # Workers have working directories of their own.
        return cls(os.path.abspath(os.path.expanduser(url)))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    def __repr__(self) -> str:
        return without_url_secrets(self.url)

    def scrub(self, text: str) -> str:
        secrets = {*_secret_values(self.options), *(query for _, query in _QUERY.findall(self.url))}
        secrets.update(unquote(part) for info in _USER_INFO.findall(self.url) for part in info.split(":"))
        secrets.update(value for name, value in os.environ.items() if name[:4] == "AWS_" and _SECRET_NAME.search(name))
        text = without_url_secrets(text)
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
        return text

    def attempt(self, doing: str, action: Callable[[], T], remedy: str = "") -> T:
        """Run `action`, again if a remote store fails in a way that may pass. Errors say what was being done."""
        pauses = iter(() if self.is_local else _RETRY_PAUSES)
        while True:
            try:
                return action()
            except (StoreError, MemoryError):
                raise
            except Exception as error:
                kind = StoreNotFoundError if isinstance(error, FileNotFoundError) else StoreError
                reason = self.scrub(f"{type(error).__name__}: {error}").rstrip(".")
                pause = None if isinstance(error, _PERMANENT) else next(pauses, None)
            # Raised out here, so that the original error, which may quote credentials, is not chained to it.
            if pause is None:
                remedy = remedy or ("" if self.is_local else "Check the URL, the network and storage_options.")
                raise kind(f"Could not {doing} {self} ({reason}). {remedy}".rstrip())
            time.sleep(pause)

    def filesystem(self) -> tuple[Any, str]:
        import fsspec

        if self.is_local:  # not parsed, since "::" in a URL chains file systems
            return fsspec.filesystem("file"), Path(self.url).as_posix()
        if self.is_web:
            return _web_filesystem(self.url, self.options), self.url
        return fsspec.core.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})

    def uncached(self) -> "Location":
        """Without fsspec's local caches, which would show a writer files that have since been replaced."""
        url = _CACHES.sub("", self.url)
        return self if url == self.url else Location.of(url, self.options.get(url.partition("://")[0]))

    def child(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.options)

    def parent(self) -> "Location | None":
        head = self.url.rpartition("/")[0] if not self.is_local else os.path.dirname(self.url)
        return None if head == self.url or head.endswith(":/") else Location(head, self.options)

    def exists(self) -> bool:
        def exists() -> bool:
            filesystem, path = self.filesystem()
            return filesystem.exists(path)

        return self.attempt("find", exists)

    def files(self) -> dict[str, int | None]:
        """The size of every file below here, by relative path. A plain file lists itself, as the empty path."""

        def find() -> dict[str, int | None]:
            filesystem, path = self._literal()
            filesystem.invalidate_cache()
            found = filesystem.find(path, detail=True)
            return {name.removeprefix(path).lstrip("/"): details.get("size") for name, details in found.items()}

        return self.attempt("list", find)

    def read_bytes(self) -> bytes:
        def read() -> bytes:
            filesystem, path = self.filesystem()
            return filesystem.cat_file(path)

        return self.attempt("read", Path(self.url).read_bytes if self.is_local else read)

    def write_bytes(self, content: bytes) -> None:
        """Replace the file in one step: a reader, or a crash, sees the old content or the new."""

        if not self.is_local:  # an object store shows an object only once it is whole
            self.attempt("write", lambda: (found := self._literal())[0].pipe_file(found[1], content))
            return
        with self.replacing() as draft:
            self.attempt("write", lambda: draft.write_bytes(content))

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local file to write, which then takes this one's place in one step."""
        target = Path(self.url) if self.is_local else Path(tempfile.gettempdir(), "daskhet")
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")

        def put() -> None:
            if not self.is_local:
                filesystem, path = self._literal()
                filesystem.put_file(str(draft), path)
                return
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(target)

        self.attempt("write", lambda: target.parent.mkdir(parents=True, exist_ok=True))
        try:
            self.attempt("write", lambda: draft.touch(0o666 if self.is_local else 0o600))
            yield draft
            self.attempt("write", put)
        finally:
            draft.unlink(missing_ok=True)

    def download(self, file: Path) -> None:
        def get() -> None:
            filesystem, path = self.filesystem()
            try:
                filesystem.get_file(path, str(file))
            except FileNotFoundError:
                raise FileNotFoundError("404, nothing is there") from None

        self.attempt("download", get)

    def write_each(self, names: Collection[str], content: bytes) -> None:
        self._for_each(names, lambda name: self.child(name).write_bytes(content))

    def remove_files(self, names: Collection[str]) -> None:
        """Remove these files below here, if they exist, and the local folders that this empties."""

        def remove(name: str) -> None:
            filesystem, path = self._literal()
            with suppress(FileNotFoundError):
                filesystem.rm_file(f"{path}/{name}")

        self._for_each(names, lambda name: self.attempt(f"remove {name} from", lambda: remove(name)))
        if self.is_local:
            for folder in sorted({folder for name in names for folder in Path(name).parents[:-1]}, reverse=True):
                with suppress(OSError):  # not empty
                    Path(self.url, folder).rmdir()

    def remove_folder(self) -> None:
        """Remove everything below here, if there is anything."""
        if not self.is_local:
            self.remove_files(self.files())
        elif os.path.exists(self.url):
            self.attempt("remove", lambda: shutil.rmtree(self.url))

    def _literal(self) -> tuple[Any, str]:
        """The file system and the path, unless part of the URL would be dropped and another place changed."""
        filesystem, path = self.filesystem()
        if not self.is_local and ("?versionId=" in path or self.child("x").filesystem()[1] != f"{path.rstrip('/')}/x"):
            raise StoreError(
                f'Cannot write to {self}: its file system does not take "::", "?" or "#" as part of a name. '
                "Choose a path without them."
            )
        return filesystem, path

    def _for_each(self, names: Collection[str], action: Callable[[str], None]) -> None:
        # Other file systems, such as FTP, have one connection, which threads cannot share.
        threads = _REQUESTS_AT_ONCE if self.is_local or self.filesystem()[0].async_impl else 1
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(action, names))


def _web_filesystem(url: str, options: Mapping[str, Any]) -> Any:
    from fsspec.implementations.http import HTTPFileSystem

    async def add_headers(request: Any, send: Any) -> Any:
        # Headers may hold secrets, which a redirect must not take to another host.
        if request.url.host == urlsplit(url).hostname:
            request.headers.update(options.get("headers") or {})
        return await send(request)

    client = {"trust_env": True, "middlewares": [add_headers], **options.get("client_kwargs", {})}
    return HTTPFileSystem(**{**options, "headers": None, "client_kwargs": client, "skip_instance_cache": True})


def natural_order(path: str) -> list[Any]:
    return [int(piece) if position % 2 else piece for position, piece in enumerate(re.split(r"([0-9]+)", path))]


def without_url_secrets(text: str) -> str:
    return _QUERY.sub(r"\1?***", _USER_INFO.sub("***@", text))


def _secret_values(options: Mapping[str, Any], secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        hidden = secret or name == "headers" or bool(_SECRET_NAME.search(str(name)))
        if isinstance(value, Mapping):
            yield from _secret_values(value, hidden)
        elif hidden and isinstance(value, str):
            yield value
