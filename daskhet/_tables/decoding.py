"""Turn a file's bytes into text, whatever its encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

from daskhet._errors import warn
from daskhet._tables.files import File
from daskhet._tables.options import spell_option

BLOCK_CHARACTERS, LONGEST_LINE = 2**23, 2**25
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030"]
_UNDECODED = re.compile("[\udc80-\udcff]")


class Decoder:
    """The encoding of one file. An unmarked file is UTF-8 until a byte shows otherwise, however late that is."""

    def __init__(self, file: File, encoding: str | None) -> None:
        self._file, self.label = file, file.label
        head = file.head(4096)
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        known = marked or encoding or _unmarked_utf16(head)
        self._encoding = known or "utf-8"
        self._may_guess = known is None
        self._code_page: str | None = None

    @property
    def is_bytewise(self) -> bool:
        """Whether a line ends at the byte 10, and decodes without the lines before it."""
        return self._encoding in ("utf-8", "utf-8-sig", "ascii") or self._encoding.startswith(("cp125", "iso8859"))

    @property
    def is_utf8(self) -> bool:
        return self._encoding.startswith("utf-8") and not self._code_page

    @contextmanager
    def open(self, content: bytes | None = None, ends_file: bool = True) -> Iterator["TextReader"]:
        """The file, or some of its lines, which are no ground for a guess."""
        if content is not None:
            self = copy(self)
            self._may_guess = False
        with self._file.open() if content is None else io.BytesIO(content) as raw:
            try:
                yield TextReader(io.TextIOWrapper(raw, self._encoding, errors="surrogateescape"), self, ends_file)
            except UnicodeError as error:
                raise ValueError(
                    f"{self._file.label} is not {self._encoding} text ({error}). Save it as UTF-8, or name its "
                    f"encoding, as in {spell_option('encoding', 'cp1252')}."
                ) from None

    def repair(self, text: str, first_line: int) -> str:
        """Decode the bytes that `text` still holds undecoded."""
        if text.isascii():
            return text
        if self._code_page is None and self._may_guess and _UNDECODED.search(text):
            self._code_page = _guess_code_page(text)
            if self._code_page:
                warn(
                    f"{self._file.label} is not UTF-8, and was read as {self._code_page}. If names or levels look "
                    f"wrong, name the right encoding, as in {spell_option('encoding', 'cp1250')}."
                )
        self._may_guess = False
        if self._code_page:
            text = text.encode("utf-8", "surrogateescape").decode(self._code_page, "surrogateescape")
        if stray := _UNDECODED.search(text):
            line = first_line + text.count("\n", 0, stray.start())
            raise ValueError(
                f"Line {line} of {self._file.label} has the byte 0x{ord(stray[0]) & 0xFF:02X}, which is not "
                f"{self._code_page or self._encoding} text: the file may mix encodings. Save it as UTF-8, or name its "
                f"encoding, as in {spell_option('encoding', 'cp1252')}."
            )
        return text


class TextReader:
    """Whole lines of a file, in blocks or one at a time. `line` is the number of the next one."""

    def __init__(self, stream: io.TextIOWrapper, decoder: Decoder, ends_file: bool) -> None:
        self._stream, self._decoder, self._ends_file = stream, decoder, ends_file
        self.line = 1

    def read_block(self, size: float = 1) -> str:
        text = self._stream.read(length := max(int(size * BLOCK_CHARACTERS), 1))
        if len(text) < length:
            # DOS programs end a file with Ctrl-Z.
            return self._finish(text.rstrip("\n\x1a") if self._ends_file else text)
        return self._finish(text + self._rest_of_line(text))

    def read_line(self) -> str:
        return self._finish(self._rest_of_line(""))

    def _rest_of_line(self, before: str) -> str:
        if len(rest := self._stream.readline(LONGEST_LINE)) == LONGEST_LINE:
            raise ValueError(
                f"Line {self.line + before.count(chr(10))} of {self._decoder.label} has over {LONGEST_LINE:,} "
                "characters, which is the limit. See that the file is a table with a line for each row."
            )
        return rest

    def _finish(self, text: str) -> str:
        text = self._decoder.repair(text, self.line)
        if "\0" in text:  # fixed-width exports pad their cells with it
            text = text.replace("\0", "")
        if text and not text.endswith("\n"):
            text += "\n"
        self.line += text.count("\n")
        return text


def looks_binary(head: bytes) -> bool:
    if any(head.startswith(mark) for mark, _ in _MARKS) or _unmarked_utf16(head):
        return False
    return len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 200


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4 or min(even, odd) > len(head) / 40:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _guess_code_page(text: str) -> str | None:
    """Return the likeliest code page, or None if much of `text` is sound UTF-8."""
    from charset_normalizer import from_bytes

    words = list(dict.fromkeys(cell for cell in re.split(r'[\n\t,;"]', text[: 2**23]) if not cell.isascii()))
    if sum(not _UNDECODED.search(word) for word in words) > len(words) / 5:
        return None
    sample = " ".join(words[:2000]).encode("utf-8", "surrogateescape")
    # Detectors are unsure of a few words, and Western text is by far the commonest case.
    if _reads_as_western(sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_OTHER_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else "cp1252"


def _reads_as_western(sample: bytes) -> bool:
    text = sample.decode("cp1252", "replace")
    symbol_in_word = r"[A-Za-zÀ-ÿ][£¥³¹¼¾¿¯][A-Za-zÀ-ÿ]|[£¥¯][A-Za-zÀ-ÿ]|[a-z]{3}[³¹]"
    return not re.search(rf"\ufffd|[^\x00-\x7f]{{4}}|{symbol_in_word}", text)
