"""A file for libraries that do not report a full disk, or do not survive one."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class CheckedFile(io.FileIO):
    """Every write seems to succeed, and the first failure is raised when the `with` block ends.

    It offers no file descriptor, since NumPy would write through that and overlook a last block that fails.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None

    def fileno(self) -> int:
        raise io.UnsupportedOperation

    def write(self, data: "ReadableBuffer", /) -> int:
        left = memoryview(data).cast("B")
        size, end = len(left), self.tell() + len(left)
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        self.seek(end)
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *exception: object) -> None:
        self.close()
        if self.failure:
            raise self.failure
