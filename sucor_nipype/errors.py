"""The one error that bad input raises."""

from __future__ import annotations

from os import PathLike


class SucorError(ValueError):
    """A problem that the user can mend. The message names the file, the cause and the remedy.

    Parameters
    ----------
    file
        The file or argument at fault.
    cause, remedy
        What is wrong with it, and what to do. All three are attributes too.
    """

    def __init__(self, file: str | PathLike[str], cause: str, remedy: str) -> None:
        super().__init__(str(file), cause, remedy)
        self.file, self.cause, self.remedy = str(file), cause, remedy

    def __str__(self) -> str:
        return f"{self.file}: {self.cause}. {self.remedy}."


class MissingMetadataError(SucorError):
    """A sidecar lacks a key, which matters only if the scan is to be used."""


def explain(error: BaseException) -> SucorError | None:
    """An error in the user's terms, or None if it is a fault of SuCor's own."""
    if isinstance(error, SucorError):
        return error
    if isinstance(error, MemoryError):
        return SucorError(
            "memory", "there is not enough of it", "Allow more, or run fewer processes"
        )
    if isinstance(error, OSError) and error.errno:
        remedy = "Check the path, its permissions and the free space, then run again"
        return SucorError(error.filename or "file system", str(error.strerror).lower(), remedy)
    return None
